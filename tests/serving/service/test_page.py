"""The fleet page in a real browser. CELLGAUGE_SCREENSHOTS names a folder to keep pictures of it in."""

import csv
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect, sync_playwright

from cellgauge.pipelines.replay import replay_feeds, simulated_feeds
from cellgauge.pipelines.service_client import ServiceClient

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
OFFLINE = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
DESKTOP, PHONE = {"width": 1280, "height": 900}, {"width": 360, "height": 760}
AWKWARD_ID = "<b>bay 7/a</b> & 50% #1?"
AWKWARD_LABEL = 'note:<img src=x> & "more"'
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
    usual = {"limit": 25, "sort": "alerts"}
    return [cell["cell_id"] for cell in service.client.get("/v1/cells", params=usual | query).json()["cells"]]


def dates_of(log):
    return (pd.Timestamp("2026-03-01") + pd.to_timedelta(log.time_s, "s")).astype(str).tolist()


def add_packs(service, log):
    """A 14s6p pack with an empty, hot ninth group and a label, and one that gives only its own voltage."""
    shifts_v, heat_k = np.random.default_rng(0).normal(0, 0.008, 14), np.zeros((len(log), 14))
    shifts_v[8], heat_k[900:960, 8] = -0.045, 45
    groups = {"voltage_v": log.voltage_v[:, None] + shifts_v, "temperature_c": log.temperature_c[:, None] + heat_k}
    for name, readings in {"bus-12": groups, "van-3": {"voltage_v": 14 * log.voltage_v}}.items():
        body = {"type": "nmc", "pack": "14s6p", "time": dates_of(log), "current_a": (6 * log.current_a).tolist()}
        body |= {quantity: values.tolist() for quantity, values in readings.items()}
        service.client.post(f"/v1/packs/{name}/samples", json=body).raise_for_status()
    service.client.put("/v1/packs/bus-12/labels", json={"site": "north"}).raise_for_status()


@pytest.fixture(scope="module")
def fleet(serve_for_module, bundle_path, cell_bundle_path, unseen_log):
    """10,000 cells of two types, and two packs. One cell has a whole life, and some have labels, alerts or flags."""
    service = serve_for_module(f"small={cell_bundle_path}", bundle=f"nmc={bundle_path}")
    random, cells = np.random.default_rng(0), []
    for number, first in enumerate(random.integers(len(unseen_log) - 1000, size=9999)):
        log = unseen_log[first : first + (3 if number % 25 else 1000)]
        cells.append(batch(f"rack{number // 100:02}-cell{number % 100:02}", log, type="small" if number % 5 else "nmc"))
    for cell in cells[1::4000]:
        cell["voltage_v"][-1] = None
    for cell in cells[:500:100]:
        cell["temperature_c"][100:300] = [85.0] * 200
    send(service, *cells)
    send(service, batch(AWKWARD_ID, unseen_log, type="nmc", time_s=None, time=dates_of(unseen_log)))
    for number, cell in enumerate(cells[:1000:25]):
        labels = dict([("site", ("north", "south")[number % 3 == 1]), *[AWKWARD_LABEL.split(":")] * (number == 0)])
        service.client.put(f"/v1/cells/{cell['cell_id']}/labels", json=labels).raise_for_status()
    add_packs(service, unseen_log[:2500])
    return service


def assert_fits_a_phone(page):
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
    assert page.evaluate("document.querySelector('dialog').scrollWidth") <= PHONE["width"]


def test_an_operator_narrows_the_fleet_and_acknowledges_an_alert(fleet, page):
    page.goto(fleet.url)
    names = page.locator("#rows .name")
    page.get_by_label("Type").select_option("small")
    expect(page.locator("#cell-count")).to_have_text("7,999")
    expect(names).to_have_text(listed(fleet, type="small"))
    page.get_by_label("Type").select_option("")
    page.get_by_label("Filter by label").fill("site:north")
    page.keyboard.press("Enter")
    expect(page.locator("#cell-count")).to_have_text("27")
    page.get_by_label("Filter by alert").select_option("over_temperature")
    hot = listed(fleet, label="site:north", alert="over_temperature")
    expect(names).to_have_text(hot)
    photograph(page, "desktop-narrowed")
    with page.expect_download() as download:
        page.get_by_role("button", name="CSV").click()
    assert [row["cell_id"] for row in csv.DictReader(download.value.path().read_text().splitlines())] == hot

    page.get_by_role("button", name="rack00-cell00").click()
    expect(page.locator("#cell-alerts [data-alert=over_temperature]")).to_contain_text(re.compile("85.0 °C.*200 sam"))
    photograph(page, "desktop-alert")
    page.get_by_role("button", name="Acknowledge over temperature").click()
    expect(page.locator("#cell-alerts [data-alert=over_temperature]")).to_have_count(0)
    expect(names).to_have_count(len(hot) - 1)
    page.get_by_role("button", name=AWKWARD_LABEL).click()
    page.get_by_label("Filter by alert").select_option("")
    expect(names).to_have_text(["rack00-cell00"])
    expect(page.locator("#rows .about")).to_contain_text(AWKWARD_LABEL)
    for label in ("site:north", AWKWARD_LABEL):
        page.get_by_role("button", name=f"Remove the filter {label}").click()
    expect(page.locator("#cell-count")).to_have_text("10,000")


@pytest.mark.parametrize("screen", ["desktop", "phone"])
def test_a_pack_is_shown_down_to_its_weakest_group(fleet, page, screen):
    page.set_viewport_size(PHONE if screen == "phone" else DESKTOP)
    page.goto(fleet.url)
    page.get_by_role("button", name="Packs").click()
    expect(page.locator("#rows .name")).to_have_text(["bus-12", "van-3"])
    photograph(page, f"{screen}-packs")
    page.get_by_role("button", name="bus-12").click()
    expect(page.locator("#cell-alerts")).to_contain_text(re.compile("1 Mar 2026.*in group 9"))
    expect(page.locator("#group-soc .span")).to_have_count(14)
    expect(page.locator("#group-soc .weakest title")).to_contain_text("Group 9")
    expect(page.locator("#group-rows th").first).to_contain_text("9")
    if screen == "phone":
        assert_fits_a_phone(page)
    photograph(page, f"{screen}-pack")
    page.locator("#cell-model").scroll_into_view_if_needed()
    photograph(page, f"{screen}-pack-end")
    page.goto(f"{fleet.url}/#pack=van-3")
    expect(page.locator("#cell-facts")).to_contain_text("needs group voltages")
    expect(page.locator("#groups")).to_be_hidden()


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
    send(fleet, batch("new & 50%", unseen_log[:3], type="nmc"))
    expect(names).to_have_count(2)
    page.keyboard.press("Enter")  # the focus has outlived the refresh
    expect(page.get_by_role("dialog", name=AWKWARD_ID)).to_be_visible()
    history = fleet.client.get("/v1/cells/%3Cb%3Ebay%207%2Fa%3C%2Fb%3E%20%26%2050%25%20%231%3F/history").json()
    assert len(page.locator("#soh-history .band").get_attribute("points").split()) == 2 * len(history["soh"]) > 100
    expect(page.locator("#cell-facts")).to_contain_text(f"{history['soh'][-1]:.1%}")
    expect(page.locator("#soh-history .across").first).to_contain_text("Mar")
    expect(page.locator("#soc-history .span")).to_have_count(16)
    photograph(page, "desktop-cell")
    link = page.url
    page.keyboard.press("Escape")
    expect(page.get_by_role("button", name=AWKWARD_ID)).to_be_focused()

    page.set_viewport_size(PHONE)
    page.emulate_media(color_scheme="dark")
    page.get_by_role("searchbox").clear()
    page.get_by_role("button", name="Attention").click()
    expect(names).to_have_text(listed(fleet))
    assert_fits_a_phone(page)
    expect(page.locator("#rows .narrow-range").first).to_be_visible()
    page.evaluate("document.querySelector('.list').scrollIntoView()")
    photograph(page, "phone-list")
    page.evaluate("scrollTo(0, 0)")
    photograph(page, "phone")
    page.goto(link)
    expect(page.locator("#soh-history .trace")).to_be_visible()
    photograph(page, "phone-cell")
    page.go_back()
    expect(page.get_by_role("dialog")).to_be_hidden()

    fleet.client.delete("/v1/cells/new%20%26%2050%25").raise_for_status()


def test_a_change_from_seconds_to_dates_does_not_stretch_the_charts(serve, page):
    service, rest = serve(), {"current_a": [0] * 130, "voltage_v": [3.7] * 130}
    dates = pd.date_range("2026-03-01", periods=130, freq="min").astype(str).tolist()
    send(service, {"cell_id": "a", "time_s": list(range(0, 130 * 60, 60)), **rest})
    send(service, {"cell_id": "a", "time": dates, **rest})
    page.goto(f"{service.url}/#cell=a")
    expect(page.locator("#soh-history .across").last).to_have_text("3 h")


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

    page.goto(service.url)
    expect(names := page.locator("#rows .name")).to_have_text(cells := listed(service))
    service.kill()
    expect(page.get_by_role("alert")).to_contain_text("does not answer")
    expect(names).to_have_text(cells)
