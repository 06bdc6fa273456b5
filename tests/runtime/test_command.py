"""``muffin deconvolve`` under mpiexec, with --ranks, and under signals."""

import json
import os
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from astropy.io import fits

from tests.commands import succeed

pytestmark = pytest.mark.mpi

COMMAND = ["-m", "muffin_task", "deconvolve"]
OPTIONS = ["--niter", "150", "--tol", "0", "--beam", "common"]


@pytest.fixture(scope="module")
def unbroken(cube_files, tmp_path_factory):
    prefix = tmp_path_factory.mktemp("unbroken") / "out"
    succeed("deconvolve", *cube_files, *OPTIONS, "--out", prefix)
    return prefix


def assert_same_files(prefix, expected):
    for kind in ("model", "residual", "image"):
        cubes = [fits.getdata(f"{p}.{kind}.fits") for p in (prefix, expected)]
        np.testing.assert_allclose(*cubes, rtol=0, atol=1e-5 * np.abs(cubes[1]).max())
    summaries = [json.loads(Path(f"{p}.summary.json").read_text()) for p in (prefix, expected)]
    for key in ("flux", "residual_rms", "noise", "support_fraction", "mu", "iterations"):
        np.testing.assert_allclose(summaries[0][key], summaries[1][key], rtol=1e-5)
    assert summaries[0]["beams"] == summaries[1]["beams"]
    assert len(list(prefix.parent.iterdir())) == 6


def start_and_wait(command, prefix, stokes):
    """Start the command, and return once a checkpoint has reached that polarisation."""
    process = subprocess.Popen(
        [*map(str, command), "--out", prefix, "--checkpoint-every", "3"],
        stderr=subprocess.PIPE, text=True, start_new_session=True,
    )  # fmt: skip
    manifest = Path(f"{prefix}.checkpoint/checkpoint.json")
    while not (
        manifest.exists()
        and stokes in json.loads(manifest.read_text())["state"]["entries"]["planes"]["entries"]
    ):
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.01)
    return process


def test_more_ranks_than_bands_write_the_serial_files(mpiexec, run, cube_files, unbroken, tmp_path):
    done = run(*mpiexec(6), *COMMAND, *cube_files, *OPTIONS, "--out", tmp_path / "out")
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("wrote") == 1
    assert_same_files(tmp_path / "out", unbroken)


def test_ranks_joined_through_a_port_share_one_run(mpiexec, run, cube_files, unbroken, tmp_path):
    launcher, *rest = mpiexec(2)
    if "HYDRA" not in run(launcher, "--version").stdout:
        pytest.skip("-pmi-port is an option of MPICH")
    arguments = [*COMMAND, *cube_files, *OPTIONS, "--out", tmp_path / "out"]
    done = run(launcher, "-pmi-port", *rest, *arguments)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("wrote") == 1
    assert_same_files(tmp_path / "out", unbroken)


def test_errors_under_mpiexec_are_reported_once(mpiexec, run, cube_files, tmp_path):
    psf = fits.getdata(cube_files[1])
    psf[:, -1] *= -1
    fits.writeto(tmp_path / "psf.fits", psf)
    for arguments, message in [
        ([cube_files[0], tmp_path / "psf.fits"], "band 4 has a negative peak"),
        ([*cube_files, "--nitre", "3"], "No such option"),
    ]:
        done = run(*mpiexec(3), *COMMAND, *arguments, "--out", tmp_path / "out")
        assert done.returncode != 0
        assert done.stderr.count(message) == done.stderr.count("Error") == 1
    assert [path.name for path in tmp_path.iterdir()] == ["psf.fits"]


def test_a_launcher_without_a_working_mpi4py_is_refused(mpiexec, run, cube_files, tmp_path):
    arguments = [*COMMAND, *cube_files, "--out", tmp_path / "out"]
    (tmp_path / "mpi4py.py").write_text("raise ImportError('no mpi4py')")
    done = run(*mpiexec(2), *arguments, env=os.environ | {"PYTHONPATH": str(tmp_path)})
    assert done.returncode != 0
    assert done.stderr.count("started as 2 ranks, but mpi4py cannot be used") == 1
    foreign = os.environ | {"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "2"}
    done = run(sys.executable, *arguments, env=foreign)
    assert "started as 2 ranks, but MPI sees 1" in done.stderr
    done = run(sys.executable, *COMMAND[:2], "demo", "--out", tmp_path / "out", env=foreign)
    assert "only deconvolve and image run under" in done.stderr
    assert not list(tmp_path.glob("out*"))


def test_signals_and_kills_lose_nothing(mpiexec, run, cube_files, unbroken, tmp_path):
    prefix, arguments = tmp_path / "out", [*COMMAND, *cube_files, *OPTIONS]

    process = start_and_wait([sys.executable, *arguments, "--ranks", "2"], prefix, "I")
    os.killpg(process.pid, signal.SIGINT)  # as a terminal does
    assert process.communicate(timeout=60)[1].count("stopped by SIGINT; resume") == 1
    assert process.returncode == 130

    process = start_and_wait([*mpiexec(3), *arguments, "--resume"], prefix, "Q")
    process.terminate()
    assert process.communicate(timeout=60)[1].count("stopped by SIGTERM; resume") == 1

    manifest = Path(f"{prefix}.checkpoint/checkpoint.json")
    before = manifest.read_text()
    process = start_and_wait([sys.executable, *arguments, "--resume", "--ranks", "2"], prefix, "Q")
    while manifest.read_text() == before:
        assert process.poll() is None
        time.sleep(0.01)
    children = psutil.Process(process.pid).children(recursive=True)
    process.kill()
    process.communicate(timeout=60)
    deadline = time.monotonic() + 60
    while any(map(is_working, children)):
        assert time.monotonic() < deadline
        time.sleep(0.05)

    done = run(sys.executable, *arguments, "--out", prefix, "--resume")
    assert done.returncode == 0, done.stderr
    assert_same_files(prefix, unbroken)


def is_working(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_the_slurm_script_requeues_and_resumes(mpiexec, run, cube_files, unbroken, tmp_path):
    tools, prefix = tmp_path / "tools", tmp_path / "job 1" / "out"
    tools.mkdir()
    launcher = shlex.join([*mpiexec(2), "-m", "muffin_task"])
    (tools / "srun").write_text(
        f'#!/bin/sh\n[ "$1" = --mpi=pmi2 ] || exit 1\nshift 3\nexec {launcher} "$@"\n'
    )
    (tools / "scontrol").write_text('#!/bin/sh\necho "scontrol $*" >&2\n')
    for tool in tools.iterdir():
        tool.chmod(0o755)
    slurm = {
        "PATH": f"{tools}:{os.environ['PATH']}",
        "SLURM_JOB_ID": "7",
        "SLURM_CPUS_PER_TASK": "1",
    }
    command = [
        Path(__file__).parents[2] / "workflows/slurm_deconvolve.sh",
        *cube_files,
        prefix,
        *OPTIONS,
    ]

    process = subprocess.Popen(command, env=os.environ | slurm, stderr=subprocess.PIPE, text=True)
    while not Path(f"{prefix}.checkpoint/checkpoint.json").exists():
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.01)
    for child in psutil.Process(process.pid).children(recursive=True):
        if child.cmdline()[0] == sys.executable:
            child.terminate()
    assert "scontrol requeue 7" in process.communicate(timeout=60)[1]

    done = run(*command, env=os.environ | slurm)
    assert "resuming" in done.stderr
    assert "scontrol" not in done.stderr
    assert_same_files(prefix, unbroken)


def test_ranks_that_share_no_folder_are_refused_before_the_work(cube_files, mpiexec, run, tmp_path):
    launcher, *_ = mpiexec(1)
    parts = []
    for folder in (tmp_path / "a", tmp_path / "b"):
        folder.mkdir()
        parts += [
            ":",
            "-n",
            1,
            "-wdir",
            folder,
            sys.executable,
            *COMMAND,
            *cube_files,
            "--out",
            "o",
        ]
    done = run(launcher, *parts[1:])
    assert done.returncode and "must write to one shared folder" in done.stderr
    assert "Stokes" not in done.stderr and not list(tmp_path.glob("*/*"))
