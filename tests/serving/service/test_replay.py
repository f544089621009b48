import socket
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import cellgauge
from cellgauge.pipelines.replay import Feed, Recording, replay_feeds, simulated_feeds
from cellgauge.pipelines.service_client import ServiceClient

TOKEN = "a-token-for-tests"


@pytest.fixture(autouse=True)
def no_inherited_token(monkeypatch):
    monkeypatch.delenv("CELLGAUGE_TOKEN", raising=False)


def table(log):
    return pd.DataFrame({name: getattr(log, name) for name in ("time_s", "current_a", "voltage_v", "temperature_c")})


@pytest.mark.filterwarnings("ignore:.*time runs backwards")
def test_replayed_logs_end_where_the_monitor_does(serve, cli, bundle, unseen_log):
    service = serve(token=TOKEN)
    whole, restarted = table(unseen_log[:3000]), table(unseen_log[:3000])
    whole.loc[100, "voltage_v"] = np.nan
    restarted.loc[2000:, "time_s"] -= restarted.time_s[2000]
    whole.to_parquet("whole.parquet")
    restarted.to_parquet("restarted.parquet")
    options = ("--url", service.url, "--speed", "inf", "--token", TOKEN)

    done = cli("replay", "whole.parquet", "restarted.parquet", "--copies", 2, *options)
    assert done.status == 0 and "4 cells" in done.out and "Sent 12,000 samples" in done.out
    stored = service.client.get("/v1/cells", params={"sort": "cell_id"}).json()["cells"]
    assert [cell["cell_id"] for cell in stored] == ["restarted-1", "restarted-2", "whole-1", "whole-2"]
    for cell, name in zip(stored[::2], ("restarted", "whole"), strict=True):
        last = cellgauge.Monitor(bundle).run(f"{name}.parquet").iloc[-1]
        for field in ("time_s", "soc", "soh", "soh_low", "discharge_limit_w"):
            assert cell[field] == pytest.approx(last[field], abs=1e-6), (name, field)

    assert "accepted" not in cli("replay", "whole.parquet", "--copies", 2, *options).out
    for arguments, named in [
        (("restarted.parquet", "--copies", 2, *options), "counted twice"),
        (("whole.parquet", "whole.parquet", *options), "second cell named whole"),
        (("--url", service.url), "needs a token"),
        (("--url", service.url, "--token", "wrong"), "refused the token"),
        (("--url", f"{service.url}/elsewhere", "--token", TOKEN), "not a cellgauge service"),
    ]:
        done = cli("replay", *arguments)
        assert done.status == 2 and named in done.err
    assert service.client.get("/v1/cells", params={"sort": "cell_id"}).json()["total"] == 4


def test_a_second_replay_carries_on_from_the_first(serve, unseen_log):
    client, recording = ServiceClient(serve().url), Recording.of(unseen_log)
    list(replay_feeds(client, [Feed("a", Recording.of(unseen_log[:5000]))], np.inf))
    feed = Feed("a", recording)
    assert not next(replay_feeds(client, [feed], 1.0))["accepted"]
    assert (feed.row, feed.start_s) == (4999, recording.due_s[4999])


def test_samples_fall_due_at_the_logs_pace_with_long_pauses_cut(unseen_log):
    feed = Feed("a", Recording.of(replace(unseen_log[:5], time_s=np.array([100.0, 110.0, np.nan, 130.0, 1e6]))))
    assert feed.take(29.0)["time_s"] == [100.0, 110.0, None]
    assert feed.take(3629.0)["time_s"] == [130.0]
    assert feed.take(3630.0)["time_s"] == [1e6] and feed.finished


def test_simulated_cells_say_so_and_differ_in_age():
    feeds = simulated_feeds(8)
    ages = np.sort([feed.start_s / feed.recording.due_s[-1] for feed in feeds])
    assert len({feed.cell_id for feed in feeds if feed.cell_id.startswith("simulated-")}) == 48
    assert ages[0] < 0.1 and ages[-1] > 0.8 and np.diff(ages).max() < 0.1


def test_mistakes_give_one_message(cli):
    with socket.socket() as silent:  # bound, so that nothing else can take the port, but not listening
        silent.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{silent.getsockname()[1]}"
        for arguments, named in [
            (("--url", url), "cellgauge serve BUNDLE"),
            (("--url", url.removeprefix("http://")), "http://HOST:PORT"),
            (("--url", f"{url}x"), "http://HOST:PORT"),
            (("--url", url, "--token", "two\nlines"), "line break"),
            (("--url", url, "--speed", "nan"), "--speed"),
        ]:
            done = cli("replay", *arguments)
            assert done.status == 2 and named in done.err and done.err.count("\n") == 1 and not done.out
