"""Headless Chromium, driven by Selenium."""

import os
import shutil

import pytest
from selenium import webdriver
from selenium.webdriver.support.wait import WebDriverWait

from support.broker import unavailable

_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --disable-dev-shm-usage --no-proxy-server --hide-scrollbars"
)


class Browser:
    def __init__(self, downloads):
        program, driver = shutil.which("chromium") or shutil.which("chromium-browser"), shutil.which("chromedriver")
        if not program or not driver:
            unavailable("the page tests need chromium and chromedriver on the PATH")
        options = webdriver.ChromeOptions()
        options.binary_location = program
        for flag in [*_FLAGS.split(), "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]:
            options.add_argument(flag)
        if hasattr(os, "geteuid") and os.geteuid() == 0:
            options.add_argument("--no-sandbox")
        options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
        options.add_experimental_option("prefs", {"download.default_directory": str(downloads)})
        self.downloads = downloads
        self.driver = webdriver.Chrome(options, webdriver.ChromeService(driver))

    def open(self, address, width=1280):
        self.driver.get("about:blank")
        self.errors()  # Those of the page before.
        self.resize(width)
        self.driver.get(address)

    def resize(self, width, height=900):
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)

    def value(self, expression):
        return self.driver.execute_script(f"return {expression}")

    def text(self, selector="body"):
        return self.value(f"document.querySelector({selector!r}).innerText")

    def wait_until(self, condition):
        return WebDriverWait(self.driver, 120, poll_frequency=0.1).until(lambda _: condition())

    def download(self, selector):
        for old in self.downloads.iterdir():
            old.unlink()
        self.driver.find_element("css selector", selector).click()
        return self.wait_until(lambda: [path for path in self.downloads.glob("*.csv") if path.stat().st_size])[0]

    def errors(self):
        return [entry["message"] for entry in self.driver.get_log("browser") if entry["level"] == "SEVERE"]

    def fits(self):
        return self.value("document.documentElement.scrollWidth <= innerWidth")


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    running = Browser(tmp_path_factory.mktemp("downloads"))
    yield running
    running.driver.quit()
