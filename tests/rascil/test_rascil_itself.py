"""The adapter within the real RASCIL and ska-sdp-func-python."""

import importlib
import json
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits

from muffin_task import InputError, Settings
from muffin_task.rascil import install
from muffin_task.simulation.layouts import spiral_array
from tests.commands import succeed
from tests.rascil import ring
from tests.simulated import galaxy, observe, snr
from tests.workflows import bright_core

pytestmark = [pytest.mark.rascil, pytest.mark.filterwarnings("ignore")]

WORKFLOWS = Path(__file__).parents[2] / "workflows"
CELL = 3  # arcseconds


@pytest.fixture(params=["rascil", "ska_sdp_func_python"])
def library(request):
    """Its deconvolution module, and a function that makes an Image of a cube."""
    if find_spec(request.param) is None:
        pytest.skip(f"{request.param} is not installed; it is not on PyPI")
    options = {"cellsize": 1e-5, "phasecentre": SkyCoord(15 * units.deg, -35 * units.deg)}
    if request.param == "rascil":
        from rascil.data_models import PolarisationFrame
        from rascil.processing_components import create_image

        module = "rascil.processing_components.image.deconvolution"
        options |= {
            "frequency": np.linspace(1e9, 1.5e9, 4),
            "channel_bandwidth": np.full(4, 5e8 / 3),
        }
    else:
        from ska_sdp_datamodels.image.image_create import create_image
        from ska_sdp_datamodels.science_data_model.polarisation_model import PolarisationFrame

        module = "ska_sdp_func_python.image.deconvolution"
        options |= {"frequency": 1e9, "channel_bandwidth": 5e8 / 3, "nchan": 4}

    def to_image(cube, frame="stokesI"):
        image = create_image(
            npixel=cube.shape[1], polarisation_frame=PolarisationFrame(frame), **options
        )
        image["pixels"].data[:, 0] = cube
        return image

    return importlib.import_module(module), to_image


@pytest.mark.parametrize("frame", ["stokesI", "stokesIQUV", "linear", "circularnp"])
def test_their_own_functions_run_muffin_and_all_else_as_before(library, frame):
    module, to_image = library
    data = observe(galaxy(4, (48, 48)), 0.05)
    dirty, psf = to_image(data.dirty, frame), to_image(data.psf, frame)
    plain = to_image(data.dirty), to_image(data.psf[:, 24:72, 24:72])
    before = module.deconvolve_cube(*plain, algorithm="hogbom", niter=20)[0]
    with install():
        model, residual = module.deconvolve_cube(
            dirty, psf, algorithm="muffin", niter=1000, gain=0.7
        )
        (listed,), _ = module.deconvolve_list([dirty], [psf], algorithm="muffin")
        during = module.deconvolve_cube(*plain, algorithm="hogbom", niter=20)[0]
    assert type(model) is type(residual) is type(dirty)
    assert model.image_acc.wcs.to_header() == dirty.image_acc.wcs.to_header()
    assert model.image_acc.polarisation_frame == dirty.image_acc.polarisation_frame
    assert snr(model["pixels"].data[:, 0], data.sky, 1.5) > 28
    np.testing.assert_array_equal(listed["pixels"].data, model["pixels"].data)
    np.testing.assert_array_equal(during["pixels"].data, before["pixels"].data)
    with pytest.raises(ValueError, match="Unknown algorithm"):
        module.deconvolve_cube(*plain, algorithm="muffin")


@pytest.fixture(scope="module")
def observation(tmp_path_factory):
    pytest.importorskip("rascil.workflows", reason="RASCIL is not installed; it is not on PyPI")
    folder = tmp_path_factory.mktemp("observation")
    np.savetxt(folder / "array.txt", spiral_array().positions[:131:4])
    options = [
        "--imsize",
        64,
        "--nchan",
        6,
        "--cell",
        f"{CELL}arcsec",
        "--steps",
        16,
        "--snr",
        35,
        "--robust",
        0,
    ]
    succeed(
        "simulate",
        "galaxy-hi",
        *options,
        "--layout",
        folder / "array.txt",
        "--ms",
        "--out",
        folder / "s",
    )
    return folder


@pytest.fixture
def pipeline(observation, monkeypatch):
    """The example script as a module, its serial inputs, and the true sky."""
    monkeypatch.syspath_prepend(WORKFLOWS)
    script = importlib.import_module("rascil_continuum")
    arguments = [str(observation / "s.ms"), "--out", "", "--imsize", "64", "--cell", str(CELL)]
    with install(muffin_tuning="none"):
        yield (
            script,
            script.parser("").parse_args(arguments),
            fits.getdata(observation / "s.sky.fits")[0],
        )
    script.rsexecute.close()
    importlib.import_module("muffin_task.rascil").uninstall()


def model_of(prefix):
    return fits.getdata(f"{prefix}.model.fits")[:, 0].astype(float)


def test_on_a_dask_cluster_muffin_is_nearer_the_sky_than_mmclean(observation, tmp_path):
    command = [
        sys.executable,
        WORKFLOWS / "rascil_compare.py",
        observation / "s.ms",
        "--imsize",
        64,
        "--cell",
        CELL,
    ]
    command += ["--workers", 2, "--truth", observation / "s.sky.fits", "--out", tmp_path / "c"]
    subprocess.run(list(map(str, command)), check=True, timeout=600)
    methods = json.loads((tmp_path / "c/metrics.json").read_text())["methods"]
    assert methods["mmclean"]["snr"] > 10  # beating a run that diverged would show nothing
    for key in ("snr", "snr_at_beam"):
        assert methods["muffin"][key] > methods["mmclean"][key] + 3


COARSE = pytest.mark.xfail(
    raises=AssertionError, reason="at 2.1 pixels a fringe, a hole of 13σ stays at the kernel's edge"
)


@pytest.mark.parametrize("cell", [bright_core.CELL, pytest.param(3, marks=COARSE)])
def test_a_bright_core_between_pixels(pipeline, layout, tmp_path, cell):
    script, arguments, _ = pipeline
    sky = bright_core.observe_bright_core(tmp_path, layout, cell)
    arguments.ms, arguments.imsize, arguments.cell = str(sky.ms), bright_core.SIZE, cell
    inputs = script.prepare(arguments)

    def run(algorithm, **keywords):
        prefix = tmp_path / algorithm
        script.run_pipeline(*inputs, prefix, algorithm=algorithm, **keywords)
        return model_of(prefix), fits.getdata(f"{prefix}.residual.fits")

    ours = run("muffin", nmajor=3, muffin_tuning=Settings.tuning)
    cleaning = importlib.import_module("rascil_compare").MMCLEAN | {"scales": [0, 2, 5, 10]}
    for algorithm in ("mmclean", "msclean"):
        sky.assert_beats_clean(ours, run(algorithm, nmajor=10, **cleaning))


@pytest.mark.parametrize("workers", [0, 1])
def test_facets_leave_the_flux_and_no_more_residual_than_mmclean(pipeline, workers):
    script, arguments, _ = pipeline
    observed = ring.observe_ring(seed=1)  # on seed 0 mmclean diverges, which would show nothing
    arguments.workers = workers
    script.prepare(arguments)
    model, residual = observed.run(algorithm="muffin", **ring.FACETS)
    assert model.sum() == pytest.approx(observed.sky.sum(), rel=0.03)
    assert residual.std() < observed.run(**ring.MMCLEAN, **ring.FACETS)[1].std()


def test_a_local_cluster_listens_on_loopback_only(pipeline):
    import psutil

    script, arguments, _ = pipeline
    arguments.workers = 1
    script.prepare(arguments)
    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    sockets = [socket for process in processes for socket in process.connections()]
    assert {socket.laddr.ip for socket in sockets if socket.status == "LISTEN"} == {"127.0.0.1"}


@pytest.mark.parametrize("workers", [0, 1])
def test_facets_and_masks(pipeline, tmp_path, workers):
    script, arguments, sky = pipeline
    arguments.workers = workers
    inputs, mask = script.prepare(arguments), np.zeros((64, 64), bool)
    mask[8:56, 12:60] = True
    facets = {
        "deconvolve_facets": 2,
        "deconvolve_overlap": 4,
        "deconvolve_taper": "tukey",
        "fractional_threshold": 0.1,
    }
    script.run_pipeline(*inputs, tmp_path / "f", algorithm="muffin", nmajor=4, **facets)
    assert snr(model_of(tmp_path / "f"), sky, 1.5) > 15
    image = inputs[1][0].copy(deep=True)
    image["pixels"].data[...] = mask
    for keywords in ({"mask": image}, {"muffin_mask": mask, "deconvolve_facets": 2}):
        script.run_pipeline(*inputs, tmp_path / "m", algorithm="muffin", nmajor=1, **keywords)
        assert model_of(tmp_path / "m")[:, mask].sum() > 0.5 * sky.sum()
        assert not model_of(tmp_path / "m")[:, ~mask].any()
    with pytest.raises(InputError, match="did you mean muffin_mu"):
        script.run_pipeline(*inputs, tmp_path / "m", algorithm="muffin", muffin_muu=1)


def test_ranks_start_from_within_a_dask_worker(pipeline, tmp_path):
    pytest.importorskip("mpi4py")
    script, arguments, _ = pipeline
    arguments.workers = 1
    inputs = script.prepare(arguments)
    for ranks in (1, 2):
        script.run_pipeline(
            *inputs, tmp_path / f"{ranks}", algorithm="muffin", nmajor=1, muffin_ranks=ranks
        )
    assert model_of(tmp_path / "1").any()
    np.testing.assert_allclose(model_of(tmp_path / "2"), model_of(tmp_path / "1"), atol=1e-4)


def test_self_calibration(pipeline):
    from rascil.processing_components import create_calibration_controls
    from rascil.workflows import ical_skymodel_list_rsexecute_workflow

    script, arguments, sky = pipeline
    controls = create_calibration_controls()
    controls["T"]["first_selfcal"] = 1
    *_, skies, _ = ical_skymodel_list_rsexecute_workflow(
        *script.prepare(arguments),
        context="ng",
        algorithm="muffin",
        nmajor=2,
        calibration_context="T",
        controls=controls,
    )
    assert snr(np.array([model.image["pixels"].data[0, 0] for model in skies]), sky, 1.5) > 20


def test_self_calibration_ends_nearer_the_sky_than_under_mmclean(pipeline, caplog):
    script, arguments, _ = pipeline
    script.prepare(arguments)
    observed = ring.observe_ring(phase_error=10)
    ours, theirs = (observed.run(False, **k) for k in ({"algorithm": "muffin"}, ring.MMCLEAN))
    assert snr(ours[0], observed.sky, 1) > snr(theirs[0], observed.sky, 1) + 3 > 18
    assert ours[1].std() < theirs[1].std()
    assert "structure of" not in caplog.text


@pytest.mark.parametrize("use_dask", [False, True])
def test_their_imager_application(observation, tmp_path, use_dask):
    options = {
        "ingest_msname": observation / "s.ms",
        "ingest_vis_nchan": 6,
        "ingest_chan_per_blockvis": 1,
        "ingest_dd": 0,
        "imaging_npixel": 64,
        "imaging_cellsize": np.radians(CELL / 3600),
        "clean_nmajor": 2,
        "use_dask": use_dask,
        "dask_nworkers": 1,
        "clean_restored_output": "list",
        "muffin_tuning": "none",
    }
    command = [
        sys.executable,
        "-m",
        "muffin_task",
        "rascil-imager",
        *(f"--{k}={v}" for k, v in options.items()),
    ]
    subprocess.run(command, check=True, cwd=tmp_path, timeout=600)
    (path,) = observation.glob("*deconvolved.fits")
    assert (
        snr(
            fits.getdata(path)[:, 0].astype(float), fits.getdata(observation / "s.sky.fits")[0], 1.5
        )
        > 20
    )


def test_the_spectral_line_pipelines_deconvolution(library):
    functions = pytest.importorskip("ska_sdp_spectral_line_imaging.data_procs.deconvolution")
    _, to_image = library
    data = observe(galaxy(4, (48, 48)), 0.05)
    dirty, psf = (to_image(cube).astype(np.float32).chunk({"frequency": 1}) for cube in data[:2])
    # As the pipeline calls it, with its defaults.
    keywords = {"use_radler": True, "cell_size": 1.0, "nx": 48, "niter": 100, "threshold": 0.0}
    with install():
        model, _ = functions.deconvolve(dirty, psf, algorithm="muffin", **keywords)
    assert snr(np.asarray(model["pixels"].data)[:, 0], data.sky, 1.5) > 28
    with pytest.raises(ValueError, match="Unsupported algorithm"):
        functions.deconvolve(dirty, psf, algorithm="muffin")
