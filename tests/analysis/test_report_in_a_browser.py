"""The report, as Chromium shows it."""

import os
import shutil

import numpy as np
import pytest
from astropy.io import fits

from tests.commands import succeed
from tests.simulated import observe_sources

pytestmark = pytest.mark.quality

SOURCE = (12.3, 40.6)  # y, x
BRIGHTNESS_AT = """
const [image, x, y] = arguments, canvas = document.createElement("canvas");
canvas.getContext("2d").drawImage(image, 0, 0, 100, 100);
return canvas.getContext("2d").getImageData(100 * x, 100 * y, 1, 1).data[1];
"""


@pytest.fixture
def browser():
    webdriver = pytest.importorskip("selenium.webdriver")
    if not (driver := shutil.which("chromedriver")):
        pytest.skip("chromedriver is not installed")
    options = webdriver.ChromeOptions()
    flags = ["headless", "disable-gpu", "disable-quic", "disable-background-networking"]
    flags += ["disable-component-update", "disable-sync", "no-first-run", "window-size=1200,900"]
    flags += ["host-resolver-rules=MAP * ~NOTFOUND", *["no-sandbox"] * (os.geteuid() == 0)]
    for flag in flags:
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        yield browser


def test_the_slider_the_rings_and_the_warnings(browser, tmp_path):
    from selenium.webdriver import Keys

    data = observe_sources([(*SOURCE, 1.0, -4, 0), (40, 20, -0.2, 0, 0)], 0.003)
    cubes = [tmp_path / f"<script>alert(1) {name}.fits" for name in ("dirty", "psf")]
    for path, cube in zip(cubes, data[:2], strict=True):
        fits.writeto(path, cube.astype(np.float32))
    succeed("deconvolve", *cubes, "--report", "--out", tmp_path / "a")
    # Alone in a folder, it must lack nothing.
    (tmp_path / "mailed").mkdir()
    browser.get((tmp_path / "a.report.html").rename(tmp_path / "mailed/a.html").as_uri())

    def find(selector):
        return browser.find_element("css selector", selector)

    assert "negative emission" in find(".warnings").text
    assert find(".warnings").rect["y"] < find("dl").rect["y"]
    assert "<script>alert(1) dirty.fits" in find("dl").text
    assert find("img[alt='Residual against the noise']").is_displayed()

    image, ring = find(".sky img"), find(".sky circle")
    x, y = (
        (ring.rect[start] + ring.rect[size] / 2 - image.rect[start]) / image.rect[size]
        for start, size in (("x", "width"), ("y", "height"))
    )
    assert (64 * (1 - y) - 0.5, 64 * x - 0.5) == pytest.approx(SOURCE, abs=0.3)
    assert find("#band-name").text == "Band 0"
    first = browser.execute_script(BRIGHTNESS_AT, image, x, y)
    find("#band").send_keys(Keys.END)
    assert find("#band-name").text == "Band 3"
    browser.execute_async_script("arguments[0].decode().then(arguments[1])", image)
    assert first > browser.execute_script(BRIGHTNESS_AT, image, x, y) > 80
    find("#marks").click()
    assert not ring.is_displayed()

    assert browser.execute_script("return [...document.images].every(i => i.naturalWidth)")
    assert not browser.execute_script("return performance.getEntriesByType('resource')")
    assert not browser.get_log("browser")
