"""The live page in a real browser."""

import contextlib
import re
import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from selenium.webdriver import ActionChains

import labdsp
from tests import browser as browsers
from tests.browser import labdsp_process, requested, until, viewer
from tests.synthetic_results import loop_rows, make_rows, store_rows, with_merits

pytestmark = pytest.mark.skipif(
    not (browsers.BROWSER and browsers.DRIVER), reason=browsers.NO_BROWSER
)
MARKUP = '<img src="x" onerror="alert(1)"><b>é</b>'


@pytest.fixture(scope="module")
def browser():
    with browsers.open_browser() as opened:
        yield opened


@pytest.fixture
def page(browser):
    browser.get("about:blank")
    requested(browser)
    browser.get_log("browser")
    return Page(browser)


class Page:
    def __init__(self, browser):
        self.browser = browser

    def all(self, selector):
        return self.browser.find_elements("css selector", selector)

    def text(self, selector):
        return self.browser.find_element("css selector", selector).text

    def reveal(self, selector):
        element = until(lambda: self.all(selector))[0]
        self.browser.execute_script("arguments[0].scrollIntoView({block: 'center'})", element)
        return element

    def click_mark(self, chart, index):
        """With the mouse, on a dot or a bar of the chart's first trace."""
        self.reveal(f'[data-name="{chart}"]')
        mark = until(lambda: self.all(f'[data-name="{chart}"] .trace .point'))[index]
        mouse = ActionChains(self.browser, duration=0)
        mouse.move_to_element(mark).pause(0.3).click().perform()

    def close_capture(self):
        self.all("#close")[0].click()
        until(lambda: self.browser.execute_script(_ALL_DRAWN))

    @contextlib.contextmanager
    def width(self, pixels):
        screen = {"width": pixels, "height": 800, "deviceScaleFactor": 1, "mobile": False}
        self.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        try:
            yield
        finally:
            self.browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})

    def check_that_it_kept_to(self, url):
        addresses = requested(self.browser)
        assert f"{url}/plotly.js" in addresses
        assert [each for each in addresses if not each.startswith((f"{url}/", "data:"))] == []
        logged = self.browser.get_log("browser")
        assert [each for each in logged if each["source"] != "network"] == []


_IS_WHOLE = """const [box] = arguments, { right } = box.getBoundingClientRect();
    return right <= innerWidth && box.scrollHeight <= box.clientHeight"""
_ALL_DRAWN = """return document.getElementById("capture").hidden && [...document.querySelectorAll(
    "#charts .plot")].every((plot) => !plot.isInSight || plot.drawnWidth === plot.clientWidth)"""


@pytest.mark.skipif(sys.platform == "win32", reason="Ctrl-C cannot be sent to one process there")
@pytest.mark.slow
def test_a_running_campaign_is_followed_until_it_is_stopped(tmp_path, page):
    (tmp_path / "p.toml").write_text("count = 900\n[conditions]\nsamples = 170_000\nosnr_db = 9")
    arguments = ["run", "p.toml", "--bench", "simulated", "--jobs", 0, "--view", "--no-browser"]
    # A shell's background job, as a test run may be, passes on that Ctrl-C is ignored.
    options = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.default_int_handler)}
    with labdsp_process(*arguments, cwd=tmp_path, stderr=subprocess.PIPE, **options) as run:
        url = next(line for line in run.stderr if "http://" in line).split()[-1]
        page.browser.get(url)

        def dots():
            return len(page.all('[data-name="q-against-pdl"] .point'))

        first = until(dots, 300)
        until(lambda: dots() > first and " left." in page.text("#run"))
        assert page.text("#simulated") == "Simulated data"

        page.reveal("#captures tbody tr:last-child td:nth-child(3)")
        until(lambda: page.all("#captures tbody tr:last-child td")[2].click() or True)
        until(lambda: page.all("#capture-charts .heatmaplayer image"), 300)  # it may compile
        name = page.text("#capture-name")
        errors = labdsp.process(tmp_path / "p" / name).schemes["uncoded"].count.errors
        assert page.text("#capture-schemes tr:nth-child(2) td:nth-child(3)") == str(errors)
        assert all(each in page.text("#capture-facts") for each in ("CH1:SCAle", "osnr_db 9"))

        run.send_signal(signal.SIGINT)
        until(lambda: "stopped" in page.text("#run"))
        assert "Ctrl-C" in page.text("#run")
        assert run.wait(60) == 130
    taken = len(list((tmp_path / "p/captures").glob("*.h5")))
    until(lambda: "viewer has ended" in page.text("#trouble"))
    assert page.text("#count") == f"{taken} of 900 captures"
    assert sum(map(int, re.findall(r"\d+", page.text("#states")))) == taken
    page.check_that_it_kept_to(url)


def test_a_click_on_a_dot_a_bar_or_a_row_reaches_its_capture(tmp_path, page, capture):
    q_db, pdl_db = [9, 9.1, 6, 8.9, 9], [1, 2, 3, 4, 8]
    rows = make_rows({MARKUP: q_db}, np.random.default_rng(0), pdl_db=pdl_db, soft=False)
    rows[2] |= {"warnings": [MARKUP], "note": MARKUP}
    rows[3]["file"] = "captures/a &amp; #1 100% é.h5"
    store_rows(folder := tmp_path / "night", rows)
    labdsp.write_capture(folder / "new.h5", replace(capture, metadata={"note": MARKUP}))
    with viewer(folder) as url:
        page.browser.get(url)
        for chart, index, row in (("q-against-pdl", 4, 3), ("q-distribution", 0, 2)):
            page.click_mark(chart, index)  # dots are in the order of their files' names
            until(lambda: page.text("#capture-schemes"))
            assert page.text("#capture-name") == rows[row]["file"]
            page.close_capture()
        until(lambda: page.text("#matching") == "1 to 1 of 1")
        assert MARKUP in page.text("#problems")

        page.reveal("#filter [type=reset]").click()
        until(lambda: page.text("#matching") == "1 to 6 of 6")
        page.reveal("#captures th:nth-child(5)").click()
        until(lambda: page.text("#captures td") == rows[0]["file"])

        page.browser.execute_cdp_cmd(
            "Browser.setDownloadBehavior", {"behavior": "allow", "downloadPath": str(tmp_path)}
        )
        page.reveal('[data-name="q-against-pdl"] a:last-child').click()
        until((tmp_path / "q-against-pdl.csv").exists)

        page.reveal("#filter [name=text]").send_keys("new")
        until(lambda: page.text("#matching") == "1 to 1 of 1")
        page.reveal("#captures td:nth-child(3)").click()
        until(lambda: MARKUP in page.text("#capture-remarks"))
        assert page.all("img, b") == []
        page.reveal("#picks input").click()
        until(lambda: not page.all('[data-name="q-distribution"]'))
        page.check_that_it_kept_to(url)


def test_choices_outlast_a_reload_and_the_page_suits_any_width(tmp_path, page, rng):
    rows = with_merits(loop_rows(6, rng, note="The door was open while the scrambler warmed up"))
    store_rows(tmp_path, rows)
    with viewer(tmp_path) as url:
        page.browser.get(url)
        until(lambda: page.text("#matching") == "1 to 6 of 6")
        page.reveal("#filter [name=high]").send_keys("1")
        until(lambda: page.text("#matching") == "No captures")
        page.browser.refresh()
        until(lambda: page.text("#matching") == "No captures")
        page.reveal("#picks input[value=uncoded]").click()
        until(lambda: page.text("#matching") == "1 to 6 of 6")
        assert page.reveal("#filter [name=high]").get_attribute("value") == ""
        page.browser.refresh()
        assert not page.reveal("#picks input[value=uncoded]").is_selected()
        assert "uncoded" not in page.text("#tables")

        def is_whole(selector):
            return page.browser.execute_script(_IS_WHOLE, page.reveal(selector))

        with page.width(1280):
            assert is_whole("#captures td:last-child div")
            page.reveal("#captures td:nth-child(3)").click()
            until(lambda: "GMI (bit/codeword)" in page.text("#capture-schemes"))
            assert is_whole("#capture-schemes")
        with page.width(390):
            assert page.reveal("#capture").size["width"] == 390
            page.close_capture()
            assert page.reveal(".plot").size["width"] > 320


@pytest.mark.slow
def test_an_open_page_follows_a_run_that_is_killed_and_resumed(tmp_path, page):
    (tmp_path / "p.toml").write_text("count = 900\n[conditions]\nsamples = 170_000\nosnr_db = 9")
    arguments = ["run", "p.toml", "--bench", "simulated", "--record-only", "--view", "--no-browser"]
    taken = 0
    for turn in range(2):
        with labdsp_process(*arguments, cwd=tmp_path, stderr=subprocess.PIPE) as run:
            url = next(line for line in run.stderr if "http://" in line).split()[-1]
            if not turn:
                page.browser.get(url)
            until(lambda n=taken: int(f"0{page.text('#count')}".split()[0]) > n + 1, 300)
            assert (page.text("#trouble"), page.text("#advice")) == ("", "")
        until(lambda: "viewer has ended" in page.text("#trouble"))
        taken = len(list((tmp_path / "p/captures").glob("*.h5")))
