"""Imaging that is killed, or short of memory, or whose kernels' cache is damaged."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits

from muffin_task import InputError, image
from muffin_task.formats.measurement_set.model_column import ModelColumn
from muffin_task.jobs.products import Products
from muffin_task.visibilities.imager import Imager
from tests.visibilities.sets import GRID, described, get, write_set

OPTIONS = {**GRID, "nchan": 3, "tuning": "none", "threads": 1}


class Killed(BaseException):
    pass


def die(*_, **__):
    raise Killed


@pytest.fixture
def ms(tmp_path):
    return described(write_set(tmp_path / "a.ms"))


@pytest.mark.parametrize(
    "moment",
    [(Imager, "first_cycle"), (Imager, "residual"), (Products, "write"), (ModelColumn, "write")],
)
def test_a_run_that_is_killed_at_any_moment_resumes(ms, tmp_path, monkeypatch, moment):
    options = {"tuning": "none", "threads": 1, "checkpoint": tmp_path / "state", "save_model": True}
    options |= {"cell": "20arcsec", "out": tmp_path / "o"}
    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(*moment, die)
        image(ms, **options)
    resumed = image(ms, **options, resume=True)
    saved = get(ms, "MODEL_DATA")
    assert not (tmp_path / "state").exists()
    with pytest.raises(InputError, match="exists"):
        image(ms, **options, resume=True)
    np.testing.assert_allclose(resumed.model, image(ms, **options, overwrite=True).model, atol=1e-4)
    np.testing.assert_allclose(saved, get(ms, "MODEL_DATA"), atol=1e-3)


def stop_in_the_errors(stage, count):
    if (stage, count) == ("errors", 1):
        os.kill(os.getpid(), signal.SIGTERM)


def test_a_resumed_run_has_the_errors_of_an_unbroken_one(ms, tmp_path):
    options = {**OPTIONS, "errors": True, "checkpoint": tmp_path / "state"}
    with pytest.raises(KeyboardInterrupt):
        image(ms, **options, progress=stop_in_the_errors)
    resumed, whole = image(ms, **options, resume=True), image(ms, **options)
    np.testing.assert_allclose(resumed.components.flux_error, whole.components.flux_error, 0.01)
    np.testing.assert_allclose(resumed.error, whole.error, 0.01)


def test_a_run_does_not_resume_under_another_beam(ms, tmp_path):
    image(ms, **OPTIONS, nmajor=0, pb="auto", out=tmp_path / "o")
    beam, other = tmp_path / "o.pb.fits", tmp_path / "other.fits"
    gains, header = fits.getdata(beam, header=True)
    fits.writeto(other, gains**2, header)
    options = {**OPTIONS, "errors": True, "checkpoint": tmp_path / "state"}
    with pytest.raises(KeyboardInterrupt):
        image(ms, **options, pb=beam, progress=stop_in_the_errors)
    for pb, reason in [(None, "is now 'none'"), ("auto", "is now 'auto'"), (other, "another file")]:
        with pytest.raises(InputError, match=reason):
            image(ms, **options, pb=pb, resume=True)


def test_visibilities_that_do_not_fit_beside_the_images_go_to_disk(ms, monkeypatch, caplog):
    roomy = image(ms, **OPTIONS, nmajor=0)
    monkeypatch.setattr("muffin_task.jobs.from_visibilities._held", lambda *_: 1e10)
    monkeypatch.setattr("muffin_task.deconvolution.memory.available_memory", lambda _: 6e8)
    with caplog.at_level("INFO"):
        np.testing.assert_array_equal(image(ms, **OPTIONS, nmajor=0).dirty, roomy.dirty)
    assert "memory is short, so cache is" in caplog.text


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_kernel_is_compiled_and_stored_again(tmp_path, pattern):
    (tmp_path / "kernels.py").write_text(
        "from muffin_task.operators.jit import kernel\ndouble = kernel(lambda x: 2 * x)\n"
    )

    def hits():
        script = "from kernels import double; assert double(2) == 4; print(len(double._cache_hits))"
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = sys.executable, "-c", script
        return int(subprocess.check_output(command, cwd=tmp_path, env=environment))

    assert hits() == 0
    (damaged,) = (tmp_path / "cache").rglob(pattern)
    damaged.write_bytes(damaged.read_bytes()[:20])
    assert [hits(), hits()] == [0, 1]
