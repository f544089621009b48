import socket
import threading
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


def test_packs_and_dated_logs_are_replayed_under_their_type(serve, cli, bundle, bundle_path, unseen_log):
    service, cell = serve(f"b={bundle_path}", bundle=f"a={bundle_path}"), table(unseen_log[:900])
    dates = pd.Timestamp("2026-03-01T12:00:00Z") + pd.to_timedelta(cell.time_s, "s").dt.round("ms")
    whole = cell.assign(voltage_v=3 * cell.voltage_v).drop(columns="time_s").assign(timestamp=dates)
    groups = cell.drop(columns="voltage_v").assign(**{f"V{k}": cell.voltage_v - 0.03 * (k == 2) for k in (1, 2, 3)})
    whole.to_csv("whole.csv", index=False), groups.to_csv("groups.csv", index=False)
    options = ("--url", service.url, "--speed", "inf")

    for accepted in (True, False):
        done = cli("replay", "whole.csv", "groups.csv", "--pack", "3s", "--type", "b", *options)
        assert (done.status, "2 packs" in done.out, "1,800 accepted" in done.out) == (0, True, accepted), done.err
    expected = cellgauge.estimate_pack(bundle, "groups.csv", "3s").pack.iloc[-1].to_dict()
    by_groups, by_voltage = (service.client.get(f"/v1/packs/{name}").json() for name in ("groups", "whole"))
    assert {name: by_groups[name] for name in expected} == pytest.approx(expected, abs=1e-6)
    assert (by_voltage["type"], by_voltage["samples"], pd.Timestamp(by_voltage["time"])) == ("b", 900, dates.iloc[-1])
    assert by_voltage["soc"] == pytest.approx(cellgauge.Monitor(bundle).run(cell).soc.iloc[-1], abs=1e-5)

    assert "Give its layout as --pack" in cli("replay", "whole.csv", "--type", "a", *options).err
    for arguments, named in [
        (("whole.csv",), "--type one of a, b"),
        (("whole.csv", "--type", "c"), "a, b"),
        (("groups.csv", "--type", "b", "--pack", "4s"), "3 groups"),
        (("--type", "b", "--pack", "4s"), "Name a pack's log"),
    ]:
        done = cli("replay", *arguments, *options)
        assert done.status == 2 and named in done.err


@pytest.mark.filterwarnings("ignore::cellgauge.CellgaugeWarning")
def test_a_measured_car_is_replayed(serve, cli, measured):
    service, car = serve(), measured / "fleet" / "vehicle01.bdf.parquet"
    assert cli("replay", car, "--pack", "91s28p", "--url", service.url, "--speed", "inf").status == 0
    log, history = cellgauge.read_log(car), service.client.get("/v1/packs/vehicle01/history").json()
    assert history["samples"][-1] == len(log)
    assert np.corrcoef(history["soc"], log.bms_soc[np.array(history["samples"]) - 1])[0, 1] > 0.9


def test_a_replay_outlasts_a_crash_of_the_service(serve, unseen_log, clean, assert_estimate):
    service = serve()
    feeds = [Feed("a", Recording.of(unseen_log[:2000]))]
    replay = replay_feeds(ServiceClient(service.url, retry_s=600), feeds, feeds[0].recording.due_s[-1] / 2)
    next(replay)
    impatient = ServiceClient(service.url, retry_s=0.3)
    impatient.get("/v1/model")
    service.kill()
    with pytest.warns(match="is away"), pytest.raises(cellgauge.CellgaugeError, match="--retry"):
        impatient.get("/v1/model")
    (restart := threading.Thread(target=service.start)).start()
    with pytest.warns(match="is away"):
        list(replay)
    restart.join()
    assert_estimate(service.client.get("/v1/cells/a").json(), clean[:, :2000])


def test_samples_fall_due_at_the_logs_pace_with_long_pauses_cut(unseen_log):
    feed = Feed("a", Recording.of(replace(unseen_log[:5], time_s=np.array([100.0, 110.0, np.nan, 130.0, 1e6]))))
    assert feed.take(29.0)["time_s"] == [100.0, 110.0, None]
    assert feed.take(3629.0)["time_s"] == [130.0]
    assert feed.take(3630.0)["time_s"] == [1e6] and feed.finished


def test_simulated_cells_say_so_and_differ_in_age():
    feeds = simulated_feeds(8)
    ages = np.sort([feed.start_s / feed.recording.due_s[-1] for feed in feeds])
    assert len({feed.battery_id for feed in feeds if feed.battery_id.startswith("simulated-")}) == 48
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
            (("--url", url, "--retry", "-1"), "--retry"),
        ]:
            done = cli("replay", *arguments)
            assert done.status == 2 and named in done.err and done.err.count("\n") == 1 and not done.out
