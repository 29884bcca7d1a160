"""Serve a run's events with TensorBoard on loopback, and photograph it in headless Chromium."""

import shutil
from pathlib import Path

from selenium import webdriver
from selenium.webdriver.support.wait import WebDriverWait
from tensorboard.program import TensorBoard

from experiments import common

LOADED = "return [...document.images].filter(image => image.naturalWidth > 100).length >= 2"


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("run", type=Path, help="the --out of a training")
    arguments = parser.parse_args()
    server = TensorBoard()
    server.configure(logdir=str(arguments.run), host="127.0.0.1", port=0, load_fast="false")
    options = webdriver.ChromeOptions()
    for flag in (
        "--headless",
        "--no-sandbox",
        "--disable-background-networking",
        "--window-size=1500,1150",
    ):
        options.add_argument(flag)
    with webdriver.Chrome(
        options, webdriver.ChromeService(shutil.which("chromedriver"))
    ) as browser:
        browser.get(f"{server.launch()}?tagFilter=eigen|forecast|growth_rate_[123]#timeseries")
        WebDriverWait(browser, 90).until(lambda _: browser.execute_script(LOADED))
        arguments.out.mkdir(parents=True, exist_ok=True)
        browser.save_screenshot(arguments.out / "tensorboard.png")


if __name__ == "__main__":
    main()
