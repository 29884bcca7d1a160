import json
import os
import shutil

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from selenium import webdriver

from tests.helpers import slow, waves
from tests.io import writers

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
    assert len(widths) == 5
    assert min(widths) > 400
    assert browser.find_element("css selector", "h1 + p").text in printed


@pytest.mark.parametrize("kind", ["mesh", slow("video")])
def test_the_report_of_a_field_moves(tmp_path, cli, browser, kind):
    if kind == "mesh":
        writers.mesh_series(tmp_path / "run", count=40)
    else:
        writers.video(tmp_path / "flow.mp4", writers.frames(40))
    source = [tmp_path / "flow.pvd", "--var", "U"] if kind == "mesh" else [tmp_path / "flow.mp4"]
    cli("fit", *source, "--out", tmp_path / "out")
    browser.get(f"file://{shutil.copy(tmp_path / 'out/report.html', tmp_path)}")
    finding = browser.find_element("css selector", "h1 + p").text
    assert f"period of 1 {'time unit' if kind == 'mesh' else 'second'}." in finding
    widths = browser.execute_script("return [...document.images].map(image => image.naturalWidth)")
    assert len(widths) == 7
    assert min(widths) > 400
    with Image.open(tmp_path / "out/mode.gif") as animation:
        assert animation.n_frames == 12


@pytest.mark.slow
def test_the_sea_has_a_yearly_and_a_half_yearly_cycle(shared, tmp_path, cli):
    cli("fit", shared / "sst/ostia_monthly.nc", "--out", tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert "months (a yearly cycle)" in summary["finding"]
    assert "months (a half-yearly cycle)" in summary["finding"]
    assert not summary["warnings"]


def test_a_long_cycle_is_named_though_the_fit_takes_it_for_a_decay(shared, tmp_path, cli):
    printed = cli("fit", shared / "tables/seattle-weather.csv", "--center", "--out", tmp_path)
    assert "days (a yearly cycle)" in printed


def test_a_clean_wave_is_named_from_half_a_period(tmp_path, cli):
    np.save(tmp_path / "a.npy", waves(12, 6, [np.pi / 10], decay=1.0)[0])
    assert "a period of 20 steps" in cli("fit", tmp_path / "a.npy", "--out", tmp_path)
