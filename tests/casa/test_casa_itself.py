"""The task beside the real casatools, casatasks and casashell."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

from muffin_task import formats
from muffin_task.casa import muffin
from muffin_task.formats.regions import region_mask
from tests.scenarios import assert_simulated_sky, unpack
from tests.test_docs import ROOT, run_page
from tests.visibilities.sets import write_set
from tests.workflows import bright_core

pytestmark = pytest.mark.casa

CONFIGURATION = """
import casadata
measurespath = casadata.datapath
datapath = [casadata.datapath]
data_auto_update = measures_auto_update = False
nogui = nologger = agg = True
logfile = {log!r}
cachedir = {cache!r}
"""
GRID = {"imsize": 128, "cell": "3arcsec", "weighting": "natural"}


@pytest.fixture(scope="module", autouse=True)
def casa_log(tmp_path_factory):
    folder = tmp_path_factory.mktemp("casa")
    (folder / "config.py").write_text(
        CONFIGURATION.format(log=str(folder / "casa.log"), cache=str(folder))
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CASASITECONFIG", str(folder / "config.py"))
        # An earlier module may have imported it already.
        pytest.importorskip("casatasks").casalog.setlogfile(str(folder / "casa.log"))
        yield folder / "casa.log"


def inspect_image(name):
    """As casatools sees it, with the axes (band, y, x)."""
    import casatools

    tool = casatools.image()
    tool.open(str(name))
    pixels = np.where(tool.getchunk(getmask=True), tool.getchunk(), np.nan)[:, :, 0].T
    facts = {
        "unit": tool.brightnessunit(),
        "beams": tool.restoringbeam(),
        "world": np.array(
            [tool.toworld([3, 5, 0, band])["numeric"] for band in range(len(pixels))]
        ),
    }
    tool.done()
    return pixels, facts


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("sim", {"majorcycle": "tclean"}),
        ("sim_flagged", {"majorcycle": "tclean", "parallel": True}),
        ("sim", {}),
    ],
)
def test_major_cycles_give_the_true_sky(shared_data, tmp_path, casa_log, name, options):
    (ms,) = unpack(shared_data / "imagers/ms", [name], tmp_path)
    summary = muffin(tmp_path / "cube", vis=str(ms), **GRID, **options)
    (model, of_model), (residual, _), (_, of_image) = (
        inspect_image(tmp_path / f"cube.{k}") for k in ("model", "residual", "image")
    )
    assert_simulated_sky(model, residual)
    assert (of_model["unit"], of_image["unit"], of_model["beams"]) == ("Jy/pixel", "Jy/beam", {})
    assert of_image["beams"]["beams"]["*7"]["*0"]["major"]["value"] == pytest.approx(
        summary["beams"][7]["major"]
    )
    np.testing.assert_allclose(of_image["world"][:, 3], 1.0625e9 + 1.25e8 * np.arange(8))
    np.testing.assert_allclose(np.degrees(of_image["world"][0, :2]), [150.0620, 34.9508], atol=1e-4)
    assert "major cycle 1" in casa_log.read_text()
    assert not list(tmp_path.glob(".muffin*"))


CORE_GRID = {
    "imsize": bright_core.SIZE,
    "cell": f"{bright_core.CELL}arcsec",
    "weighting": "briggs",
    "robust": 0.0,
    "pblimit": -0.1,
}
CORE_CUBE = CORE_GRID | {"specmode": "cubedata", "interpolation": "nearest", "restoration": False}


def model_and_residual(name):
    return [inspect_image(f"{name}.{kind}")[0] for kind in ("model", "residual")]


@pytest.fixture(scope="module")
def cleaned_core(tmp_path_factory, layout, casa_log):
    """The observation, and what tclean's own multiscale CLEAN makes of it."""
    from casatasks import tclean

    folder = tmp_path_factory.mktemp("core")
    sky, name = bright_core.observe_bright_core(folder, layout), str(folder / "clean")
    cleaning = {"deconvolver": "multiscale", "scales": [0, 2, 5], "threshold": "8mJy"}  # 3σ
    tclean(vis=str(sky.ms), imagename=name, niter=100000, nmajor=10, **CORE_CUBE, **cleaning)
    return sky, model_and_residual(name)


def assert_lists_the_core_once(name, sky):
    table = Table.read(f"{name}.components.ecsv")
    (core,) = table[np.hypot(table["x"] - bright_core.X, table["y"] - bright_core.Y) < 1.5]
    # The data hardly tell the core from the galaxy's peak beneath it, of 2% of its flux a pixel.
    np.testing.assert_allclose([core["x"], core["y"]], [bright_core.X, bright_core.Y], atol=0.03)
    np.testing.assert_allclose(core["flux"], sky.flux, rtol=0.03)


def test_a_bright_core_between_pixels(cleaned_core, tmp_path):
    (sky, theirs), name = cleaned_core, str(tmp_path / "cube")
    muffin(name, vis=str(sky.ms), majorcycle="tclean", **CORE_GRID)
    sky.assert_beats_clean(model_and_residual(name), theirs)
    assert_lists_the_core_once(name, sky)


def test_a_users_own_loop_neither_loses_nor_doubles_the_core(cleaned_core, tmp_path):
    from casatasks import tclean

    (sky, theirs), name = cleaned_core, str(tmp_path / "cube")
    imaging = {"vis": str(sky.ms), "imagename": name, "niter": 0, **CORE_CUBE}
    tclean(**imaging)
    for _ in range(4):
        muffin(name)
        tclean(**imaging, calcpsf=False, restart=True)
    sky.assert_beats_clean(model_and_residual(name), theirs)
    assert_lists_the_core_once(name, sky)


@pytest.mark.parametrize("specmode", ["cube", "cubedata", None])
def test_tclean_carries_on_from_the_builtin_loop(shared_data, tmp_path, specmode):
    from casatasks import tclean

    (ms,), name = unpack(shared_data / "imagers/ms", ["sim"], tmp_path), str(tmp_path / "cube")
    grid = GRID | {"vis": str(ms), "imsize": 96}
    cube = grid | {"specmode": specmode or "cubedata", "interpolation": "nearest"}
    if specmode:
        tclean(imagename=name, niter=0, **cube)
    muffin(name, deconvolver="msmfs", niter=50, nmajor=1, **grid)
    model, residual = model_and_residual(name)
    tclean(imagename=name, niter=10, calcpsf=not specmode, **cube)
    deeper, lower = model_and_residual(name)
    assert deeper.sum() == pytest.approx(model.sum(), rel=0.05)
    assert 0.5 * np.nanstd(residual) < np.nanstd(lower) < np.nanstd(residual)


def test_casa_sees_uneven_frequencies_and_masks(tmp_path, casa_images):
    muffin(
        tmp_path / "a",
        vis=str(write_set(tmp_path / "a.ms", [[1e9, 1.1e9, 1.35e9]])),
        imsize=48,
        niter=0,
    )
    np.testing.assert_allclose(
        inspect_image(tmp_path / "a.image")[1]["world"][:, 3], [1e9, 1.1e9, 1.35e9]
    )
    name = casa_images("masked", "cube")
    (tmp_path / "cube.psf").rename(f"{name}.psf")
    before, facts = inspect_image(f"{name}.residual")
    muffin(name, niter=20, restoringbeam="common")
    restored, after = inspect_image(f"{name}.image")
    np.testing.assert_array_equal(np.isnan(restored), np.isnan(before))
    np.testing.assert_array_equal(after["world"], facts["world"])
    assert after["beams"]["major"]["unit"] == "arcsec"


@pytest.mark.parametrize(
    "region",
    [
        "circle[[40pix,50pix],10pix]",
        "circle [[09:59:55.1, +035.00.33.0], 20arcsec] coord=J2000, corr=[I], linewidth=1, "
        "color=green",
        "box[[10h00m05s,34d59m00s],[09h59m58s,35d01m10s]], range=[2chan,4chan]",
        "centerbox[[150deg,35deg],[1arcmin,36arcsec]], range=[1.3GHz,1.7GHz]",
        "rotbox[[60pix,70pix],[40pix,14pix],30deg]",
        "ellipse[[150.01deg,35.01deg],[60arcsec,25arcsec],30deg]",
        "annulus[[64pix,64pix],[10pix,20pix]]",
        "poly[[10pix,10pix],[80pix,20pix],[40pix,90pix]]",
        "circle[[64pix,64pix],30pix]\n-box[[60pix,0pix],[70pix,127pix]]",
    ],
)
def test_regions_cover_casas_pixels(casa_images, region):
    import casatools

    name, tool = f"{casa_images('cube')}.residual", casatools.image()
    ours = region_mask(region.splitlines(), formats.open_cube(name), "mask")
    tool.open(name)
    blank = tool.newimagefromshape("", tool.shape().tolist(), tool.coordsys().torecord())
    blank.set(
        1,
        region=casatools.regionmanager().fromtext(
            region, tool.shape().tolist(), tool.coordsys().torecord()
        ),
    )
    theirs = blank.getchunk()[:, :, 0].T > 0
    blank.done()
    tool.done()
    assert np.sum(ours ^ theirs) <= 0.03 * theirs.sum()


def test_the_commands_of_casashell(casa_images, tmp_path, casa_log):
    pytest.importorskip("casashell")
    name = casa_images("cube")
    lines = [
        "from muffin_task.casa import muffin",
        "default(muffin)",
        f"imagename = {name!r}",
        "niter = 7",
        "components = 'none'",  # or nothing in this sky is left to iterate on
        "inp",
        "go",
        "tput(muffin, 'mine.last')",
        "default muffin",
        "print('cleared', 'niter' not in globals())",
        "tget muffin",
        "print('restored', niter)",
        "taskhelp()",
        "exit",
    ]
    done = subprocess.run(
        [sys.executable, "-m", "casashell", "--nologger", "--nogui"],
        input="\n".join(lines) + "\n",
        capture_output=True,
        text=True,
        cwd=tmp_path,
        timeout=300,
        check=True,
        env=os.environ | {"HOME": str(tmp_path)},
    )
    for expected in ("# muffin -- Wideband", "cleared True", "restored 7", "muffin : Wideband"):
        assert expected in done.stdout, done.stdout + done.stderr
    assert inspect_image(f"{name}.model")[0].any()
    assert (tmp_path / "mine.last").exists()
    assert "after 7 iterations" in casa_log.read_text()


def test_the_comparison_with_mtmfs(shared_data, tmp_path):
    (ms,) = unpack(shared_data / "imagers/ms", ["sim"], tmp_path)
    script = Path(__file__).parents[2] / "workflows/casa_compare.py"
    options = [f"--{name}={value}" for name, value in GRID.items()]
    subprocess.run(
        [sys.executable, script, ms, *options, "--out", tmp_path / "c"], check=True, cwd=tmp_path
    )
    methods = json.loads((tmp_path / "c/metrics.json").read_text())["methods"]
    np.testing.assert_allclose(methods["MUFFIN"]["flux"], methods["mtmfs"]["flux"], rtol=0.15)
    assert max(methods["mtmfs"]["residual_rms"]) < 0.005


def test_the_snippets_of_its_page(tmp_path):
    run_page(ROOT / "docs/casa.md", tmp_path, dict(os.environ))
    assert inspect_image(tmp_path / "major.model")[0].any()
