import os
import shutil

import pandas as pd
import pytest
from selenium import webdriver

from tests.helpers import waves

NAMES = ["<script>document.title='x'</script>", r"$\broken{$", "a & b", "温度\x1b[2J"]


@pytest.fixture
def browser():
    driver = shutil.which("chromedriver")
    if driver is None and not os.environ.get("CI"):
        pytest.skip("needs Chromium and chromedriver")
    options = webdriver.ChromeOptions()
    for flag in (
        "--headless",
        "--no-sandbox",
        "--disable-background-networking",
        "--disable-dev-shm-usage",
    ):
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        yield chrome


def test_the_report_in_a_browser(tmp_path, cli, browser):
    frame = pd.DataFrame(waves(80, 4, decay=1.02, noise=0.01)[0], columns=NAMES)
    frame["<b>site</b>"] = "north"
    frame.to_csv(tmp_path / "<i>data.csv", index=False)
    printed = cli(
        "fit", tmp_path / "<i>data.csv", "--var", ",".join(NAMES), "--out", tmp_path / "out"
    )
    assert "\x1b" not in printed
    alone = shutil.copy(tmp_path / "out/report.html", tmp_path)
    browser.get(f"file://{alone}")
    text = browser.find_element("tag name", "body").text
    assert browser.title == "DMD of <i>data.csv"
    assert "<b>site</b>" in text
    assert "growing modes" in text
    assert "20.9" in text  # the period of 0.3 radians a step
    assert not browser.find_elements("css selector", "script, b, i, link")
    widths = browser.execute_script("return [...document.images].map(image => image.naturalWidth)")
    assert len(widths) == 4
    assert min(widths) > 400
