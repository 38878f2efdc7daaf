"""The live view in a real browser: opening 20,000 results, a click, and its cost to a run."""

import contextlib
import statistics
import subprocess
import tempfile
import time
from datetime import datetime
from pathlib import Path

import numpy as np
import psutil

import labdsp
from benchmarks.harness import Row
from labdsp.results.job import Job, run_job
from tests import browser as browsers
from tests.browser import labdsp_process, open_browser, until, viewer
from tests.synthetic_results import loop_rows, store_rows

ROWS = 20_000
CLICKS = 3
TURNS, TURN_S = 8, 30
_IS_DRAWN = """return [...document.querySelectorAll(arguments[0] + " .plot")].filter(
    (plot) => plot.isInSight).map((plot) => plot.drawn === plot.chart)"""


def timed(browser, action, charts):
    """Seconds until every chart in sight is drawn: by the wall clock, and of all processes' CPU."""
    start, cpu = time.perf_counter(), cpu_seconds(psutil.Process())
    action()
    until(lambda: (drawn := browser.execute_script(_IS_DRAWN, charts)) and all(drawn))
    return time.perf_counter() - start, cpu_seconds(psutil.Process()) - cpu


def cpu_seconds(parent, without=()):
    total = 0.0
    for process in set(parent.children(recursive=True)) - set(without):
        with contextlib.suppress(psutil.Error):
            total += sum(process.cpu_times()[:2])
    return total


def large_folder(folder):
    """Rows as long as real ones, and a few real captures to click on."""
    sent, link = labdsp.transmit(), {"osnr_db": 12, "scope": {"samples": 2_000_000}}
    paths = [folder / f"real-{n}.h5" for n in range(CLICKS)]
    for seed, path in enumerate(paths):
        labdsp.write_capture(path, labdsp.simulate(sent, link, rng=seed))
    real, rows = run_job(Job(paths[0])), loop_rows(ROWS, np.random.default_rng(0), soft=False)
    for row in rows:
        row["schemes"] = {k: real["schemes"][k] | each for k, each in row["schemes"].items()}
    store_rows(folder, [real | row | {"osnr_db": 12.0} for row in rows])
    return [path.name for path in paths]


def opening(browser, folder):
    names, start = large_folder(folder), time.perf_counter()
    with viewer(folder) as url:
        ready_s, cpu = time.perf_counter() - start, cpu_seconds(psutil.Process(), _tree(browser))
        yield Row("Starting the server on 20,000 results", ready_s, "s", f"{cpu:.2f} s of CPU")
        wall, cpu = timed(browser, lambda: browser.get(url), "#charts")
        yield Row("Opening their page", wall, "s", f"{cpu:.2f} s of CPU", at_most=3)
        time.sleep(2)
        script, charts = "location.hash = arguments[0]", "#capture-charts"
        clicks = []
        for name in names:
            clicks.append(timed(browser, lambda n=name: browser.execute_script(script, n), charts))
            browser.execute_script(script, "")
            time.sleep(1)
        wall, cpu = max(clicks)
        name = "A capture of 2 M samples a lane, slowest click"
        yield Row(name, wall, "s", f"{cpu:.2f} s of CPU", at_most=2)


def _tree(browser):
    driver = psutil.Process(browser.service.process.pid)
    return [driver, *driver.children(recursive=True)]


def beside_a_run(browser, folder):
    """One run, which the page watches in every other turn, so that load hits both alike."""
    arguments = ["run", "loop-1000km", "--bench", "simulated", "-o", folder]
    turns = []
    with labdsp_process(*arguments, stderr=subprocess.DEVNULL) as process:
        until(lambda: len(list(folder.glob("captures/*.h5"))) > 30, 300)
        bench = psutil.Process(process.pid)
        with viewer(folder) as url:
            timed(browser, lambda: browser.get(url), "#charts")
            for turn in range(TURNS):
                is_watched = turn % 4 in (0, 3)
                browser.get(url if is_watched else "about:blank")
                time.sleep(4)
                theirs = [bench, *bench.children(recursive=True)]
                start, cpu = time.time(), cpu_seconds(psutil.Process(), theirs)
                time.sleep(TURN_S)
                share = (cpu_seconds(psutil.Process(), theirs) - cpu) / TURN_S
                turns.append((is_watched, start, share))
    captures = sorted(folder.glob("captures/*.h5"))
    times = np.array([_taken_at(path) for path in captures])
    pace = {True: [], False: []}
    for is_watched, start, _ in turns:
        pace[is_watched].append(np.diff(times[(times > start) & (times < start + TURN_S)]).mean())
    slower = 100 * (statistics.mean(pace[True]) / statistics.mean(pace[False]) - 1)
    scatter = 100 * statistics.stdev(pace[False]) / statistics.mean(pace[False])
    note = f"unwatched turns scatter by {scatter:.1f} %"
    yield Row("A watched campaign is slower by", slower, "%", note, at_most=5)
    share = 100 * statistics.mean(share for is_watched, _, share in turns if is_watched)
    yield Row("The server and the browser meanwhile use", share, "% of a core")


def _taken_at(path):
    return datetime.fromisoformat(labdsp.read_capture(path).time).timestamp()


def run():
    if not (browsers.BROWSER and browsers.DRIVER):
        print(f"  skipped: {browsers.NO_BROWSER}")
        return
    with open_browser(logs=False) as browser:
        for part in (opening, beside_a_run):
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
                yield from part(browser, Path(folder))
