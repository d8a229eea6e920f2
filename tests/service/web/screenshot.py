"""Take the manual's pictures of the page and the report: python -m tests.service.web.screenshot docs"""

import io
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

from tests.service.web.plant import launch
from tests.service.web.test_demo import live_demo


def save(tab, path):
    picture = Image.open(io.BytesIO(tab.screenshot(full_page=True))).convert("RGB")
    picture.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(path, optimize=True)


def live_page(tab, folder, path):
    with live_demo(folder) as url:
        tab.goto(url)
        tab.get_by_role("button", name="Throttle pump2").click()
        tab.get_by_role("button", name="Acknowledge", exact=True).first.click()
        tab.locator("#comment").fill("Checking the drive.")
        tab.keyboard.press("Enter")
        tab.wait_for_timeout(8000)
        tab.get_by_role("button", name="Forge level1").click()
        tab.wait_for_timeout(14000)
        save(tab, path)


def report(tab, folder, path):
    page = Path(folder, "report.html")
    subprocess.run([sys.executable, "-m", "streamslds", "demo", "--report", page], check=True)
    tab.goto(page.as_uri())
    save(tab, path)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        tab = launch(playwright).new_page(viewport={"width": 1280, "height": 720}, reduced_motion="reduce")
        live_page(tab, folder, Path(sys.argv[1], "live-page.png"))
        report(tab, folder, Path(sys.argv[1], "report.png"))
