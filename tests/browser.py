"""A real headless browser, and labdsp's commands as processes, for the live view."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

from selenium import webdriver
from selenium.common.exceptions import NoSuchElementException, StaleElementReferenceException

ROOT = Path(__file__).parents[1]
_FLAGS = (
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--disable-dev-shm-usage",
    "--no-first-run",
    "--no-proxy-server",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost",
    "--window-size=1600,1000",
)
BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "chrome"))), None)
DRIVER = shutil.which("chromedriver")
NO_BROWSER = "the browser tests need chromium and chromedriver on the PATH"


def open_browser(*, logs=True):
    options = webdriver.ChromeOptions()
    options.binary_location = BROWSER
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in (*_FLAGS, *["--no-sandbox"] * is_root):  # as root it starts in no other way
        options.add_argument(flag)
    if logs:
        options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    # Naming the driver keeps Selenium from downloading one.
    return webdriver.Chrome(options, webdriver.ChromeService(DRIVER))


def requested(browser):
    """The addresses that pages have asked for since the last call."""
    events = (json.loads(entry["message"])["message"] for entry in browser.get_log("performance"))
    sent = (event["params"] for event in events if event["method"] == "Network.requestWillBeSent")
    return [each["request"]["url"] for each in sent if each["documentURL"].startswith("http")]


def until(condition, seconds=60):
    """What `condition` gives, once that is true."""
    deadline = time.monotonic() + seconds
    while True:
        with contextlib.suppress(NoSuchElementException, StaleElementReferenceException):
            if found := condition():
                return found
        if time.monotonic() > deadline:
            raise TimeoutError("the page never came to the expected state")
        time.sleep(0.05)


@contextlib.contextmanager
def labdsp_process(*arguments, **options):
    paths = os.pathsep.join(map(str, [ROOT, ROOT / "instruments"]))
    command = [sys.executable, "-m", "labdsp", *map(str, arguments)]
    options = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "text": True} | options
    with subprocess.Popen(command, env=os.environ | {"PYTHONPATH": paths}, **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextlib.contextmanager
def viewer(folder):
    """The address of `labdsp view` on this folder."""
    with labdsp_process("view", folder, "--no-browser", stderr=subprocess.DEVNULL) as process:
        yield process.stdout.readline().strip()
