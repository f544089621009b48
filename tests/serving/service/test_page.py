"""The fleet page in a real browser. CELLGAUGE_SCREENSHOTS names a folder to keep pictures of it in."""

import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from cellgauge.pipelines.replay import replay_feeds, simulated_feeds
from cellgauge.pipelines.service_client import ServiceClient

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
OFFLINE = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
DESKTOP, PHONE = {"width": 1280, "height": 900}, {"width": 360, "height": 760}
AWKWARD_ID = "<b>bay 7/a</b> & 50% #1?"
TOKEN = "a-token-for-tests"

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="install chromium to drive the fleet page")
expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=OFFLINE)


@pytest.fixture
def page(browser):
    """A tab whose test fails on a script error, a breach of the content policy or a request to another host."""
    page, problems = browser.new_page(viewport=DESKTOP), []
    page.on("pageerror", problems.append)
    page.on("console", lambda line: "Content Security Policy" in line.text and problems.append(line.text))
    page.on("request", lambda sent: sent.url.startswith(("http://127.0.0.1:", "data:")) or problems.append(sent.url))
    yield page
    page.close()
    assert not problems


def photograph(page, name):
    if folder := os.environ.get("CELLGAUGE_SCREENSHOTS"):
        page.screenshot(path=Path(folder) / f"{name}.png", caret="initial")


def batch(cell_id, log, **settings):
    columns = {name: getattr(log, name).tolist() for name in ("time_s", "current_a", "voltage_v", "temperature_c")}
    return {"cell_id": cell_id, **columns, **settings}


def send(service, *cells):
    service.client.post("/v1/samples", json={"cells": cells}, timeout=120).raise_for_status()


def listed(service, **query):
    return [cell["cell_id"] for cell in service.client.get("/v1/cells", params={"limit": 25} | query).json()["cells"]]


@pytest.fixture
def fleet(serve, unseen_log):
    """A service with 10,000 cells: one with a whole life behind it, and three whose last sample was bad."""
    service, random = serve(), np.random.default_rng(0)
    cells = []
    for number, soh in enumerate(1.02 - random.gamma(5.0, 0.02, 9999).clip(max=0.35)):
        first = random.integers(900)
        cells.append(batch(f"rack{number // 100:02}-cell{number % 100:02}", unseen_log[first : first + 3]))
        cells[-1]["initial_soh"] = soh
    for cell in cells[::4000]:
        cell["voltage_v"][-1] = None
    send(service, *cells, batch(AWKWARD_ID, unseen_log))
    return service


def test_a_fleet_of_ten_thousand_cells(fleet, page, unseen_log):
    page.goto(fleet.url)
    names, summary = page.locator("#rows .name"), fleet.client.get("/v1/fleet").json()
    expect(page.locator("#cell-count")).to_have_text("10,000")
    expect(page.locator("#mean-soh")).to_have_text(f"{summary['soh_mean']:.1%}")
    expect(page.locator("#distribution .bar")).to_have_count(sum(map(bool, summary["soh_histogram"]["counts"])))
    expect(names).to_have_text(listed(fleet))
    expect(page.locator("#rows tr").first.locator(".flag").first).to_be_visible()
    photograph(page, "desktop")

    page.get_by_role("button", name="Next").click()
    expect(names).to_have_text(listed(fleet, offset=25))
    expect(page.locator("#shown")).to_have_text(re.compile("26.50 of 10,000"))
    for order in ("asc", "desc"):
        page.get_by_role("button", name="SOH").press("Enter")
        expect(names).to_have_text(listed(fleet, sort="soh", order=order))
        expect(page.locator("th[aria-sort]")).to_have_attribute("aria-sort", f"{order}ending")
    page.get_by_label("Flagged only").check()
    expect(page.locator("#shown")).to_contain_text(f"of {summary['flagged']:,}")
    page.get_by_label("Flagged only").uncheck()
    page.get_by_role("searchbox").fill("nothing like it")
    expect(page.locator("#shown")).to_have_text("No cell matches.")

    page.get_by_role("searchbox").fill("& 50%")
    expect(names).to_have_text([AWKWARD_ID])
    names.focus()
    send(fleet, batch("new & 50%", unseen_log[:3]))
    expect(names).to_have_count(2)
    page.keyboard.press("Enter")  # the focus has outlived the refresh
    expect(page.get_by_role("dialog", name=AWKWARD_ID)).to_be_visible()
    history = fleet.client.get("/v1/cells/%3Cb%3Ebay%207%2Fa%3C%2Fb%3E%20%26%2050%25%20%231%3F/history").json()
    assert len(page.locator("#soh-history .band").get_attribute("points").split()) == 2 * len(history["soh"]) > 100
    expect(page.locator("#cell-facts")).to_contain_text(f"{history['soh'][-1]:.1%}")
    photograph(page, "desktop-cell")
    link = page.url
    page.keyboard.press("Escape")
    expect(page.get_by_role("button", name=AWKWARD_ID)).to_be_focused()

    page.set_viewport_size(PHONE)
    page.emulate_media(color_scheme="dark")
    page.get_by_role("searchbox").clear()
    page.get_by_role("button", name="Attention").click()
    expect(names).to_have_text(listed(fleet))
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
    page.evaluate("document.querySelector('.list').scrollIntoView()")
    photograph(page, "phone-list")
    page.evaluate("scrollTo(0, 0)")
    photograph(page, "phone")
    page.goto(link)
    expect(page.locator("#soh-history .trace")).to_be_visible()
    photograph(page, "phone-cell")
    page.go_back()
    expect(page.get_by_role("dialog")).to_be_hidden()

    fleet.kill()
    expect(page.get_by_role("alert")).to_contain_text("does not answer")
    expect(names).to_have_count(25)


def test_a_newcomer_signs_in_and_sees_cells_arrive(serve, page):
    service = serve(token=TOKEN)
    assert "default-src 'none'" in page.goto(service.url).headers["content-security-policy"]
    expect(page.get_by_label("Token")).to_be_focused()
    page.keyboard.type("wrong\n")
    expect(page.get_by_role("alert")).to_contain_text("refused")
    photograph(page, "token")
    page.keyboard.type(f"{TOKEN}\n")
    expect(page.locator("#replay-command")).to_have_text(f"cellgauge replay --url {service.url} --token TOKEN")
    photograph(page, "empty")

    next(replay_feeds(ServiceClient(service.url, TOKEN), simulated_feeds(1), speed=1.0))
    expect(page.locator("#rows .name").first).to_contain_text("simulated-")
    page.goto(f"{service.url}/#cell=absent")
    page.reload()
    expect(page.get_by_role("dialog").get_by_role("alert")).to_contain_text("absent")

    page.goto(f"{service.url}/docs")
    expect(page.get_by_text("/v2/models/{name}/infer")).to_be_visible()
    photograph(page, "docs")
