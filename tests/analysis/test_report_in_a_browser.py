"""The report, as Chromium shows it."""

import os
import re
import shutil

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

from tests.commands import succeed
from tests.line_sets import CLOUDS, write_galaxy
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

    find("button[data-view=whole]").click()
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


def texts(browser, selector):
    return [element.text for element in browser.find_elements("css selector", selector)]


def test_a_line_cube_opens_on_its_line_and_can_be_explored(browser, tmp_path):
    from selenium.webdriver import ActionChains
    from selenium.webdriver.common.actions.wheel_input import ScrollOrigin

    flags = "--imsize", 128, "--cell", "20arcsec", "--restfreq", "1420.406MHz", "--lines"
    succeed("image", write_galaxy(tmp_path / "a.ms"), *flags, "--report", "--out", tmp_path / "a")
    browser.get((tmp_path / "a.report.html").as_uri())
    sections = set(texts(browser, "h2"))
    assert {"Moment maps", "Integrated spectrum", "Continuum"} <= sections
    assert "Spectral index" not in sections
    (speed,) = re.findall(r"(\S+) km/s", texts(browser, "#band-name")[0])
    assert float(speed) == pytest.approx(CLOUDS[0][4], abs=11)

    frames = browser.find_elements("css selector", ".sky")
    frame, images = frames[0], [one.find_element("tag name", "img") for one in frames]
    assert frame.find_element("class name", "beam").rect["width"] > 5
    first = np.array([image.rect["width"] for image in images])
    assert first[0] > 1.5 * frame.rect["width"]

    def pointed():
        """The place and the pixel at the middle of the frame."""
        ActionChains(browser).move_to_element(frame).move_by_offset(1, 0).perform()
        place, x, y = re.match(r"(.*) \(x (\d+), y (\d+)", texts(browser, ".pointer")[0]).groups()
        return SkyCoord(place.replace("−", "-")), int(x), int(y)

    place, x, y = pointed()
    sky = WCS(fits.getheader(tmp_path / "a.line.fits")).celestial
    assert place.separation(sky.pixel_to_world(x, y)).arcsec < 20
    assert re.fullmatch(r"03h4\dm(\d\ds)?", texts(browser, ".across span")[0])
    ActionChains(browser).scroll_from_origin(ScrollOrigin.from_element(frame), 0, -100).perform()
    assert [image.rect["width"] for image in images] == pytest.approx(1.25 * first, rel=0.02)
    ActionChains(browser).drag_and_drop_by_offset(frame, -60, 0).perform()
    assert pointed()[1] - x == pytest.approx(60 * 128 / images[0].rect["width"], abs=1.5)
    assert not browser.get_log("browser")


def test_one_band_has_no_slider(browser, tmp_path):
    data = observe_sources([(*SOURCE, 1.0, 0, 0)], 0.003, bands=1)
    cubes = tmp_path / "dirty.fits", tmp_path / "psf.fits"
    for path, cube in zip(cubes, data[:2], strict=True):
        fits.writeto(path, cube.astype(np.float32))
    succeed("deconvolve", *cubes, "--report", "--out", tmp_path / "a")
    browser.get((tmp_path / "a.report.html").as_uri())
    assert not texts(browser, "#band")
    assert not {"Bands", "Spectra", "By band", "Spectral index"} & set(texts(browser, "h2"))
    assert texts(browser, ".across span")
    assert not browser.get_log("browser")
