import os
import signal
import tarfile
from pathlib import Path

import numpy as np
import pytest

from muffin_task.simulation.layouts import spiral_array
from tests.commands import succeed

SHARED = Path(__file__).resolve().parents[2] / "shared"


# A shell starts background jobs with Ctrl-C ignored, and the tests send it.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "shared_data" in item.fixturenames:
            item.add_marker(pytest.mark.shared)


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item):
    """Under MUFFIN_NO_SKIPS a test must run, unless it needs what no index has."""
    report = (yield).get_result()
    is_skipped = report.skipped and not hasattr(report, "wasxfail")
    if is_skipped and os.environ.get("MUFFIN_NO_SKIPS") and not item.get_closest_marker("rascil"):
        reason = report.longrepr[2]
        if "this casacore has no" not in reason:
            report.outcome, report.longrepr = "failed", f"MUFFIN_NO_SKIPS is set, but: {reason}"


@pytest.fixture(scope="session")
def shared_data():
    """The folder of reference cubes and real observations, which does not ship with the project."""
    if not (SHARED / "data").is_dir():
        pytest.skip("../shared/data is absent")
    return SHARED / "data"


@pytest.fixture
def casa_images(shared_data, tmp_path):
    """Unpack samples of tclean's images, and give the name of the first."""

    def unpack(*names):
        for name in names:
            with tarfile.open(shared_data / f"imagers/casa/{name}.tar.gz") as archive:
                archive.extractall(tmp_path)
        return str(tmp_path / names[0])

    return unpack


@pytest.fixture(scope="session")
def layout(tmp_path_factory):
    path = tmp_path_factory.mktemp("layout") / "array.txt"
    np.savetxt(path, spiral_array().positions[:131:4])
    return path


@pytest.fixture(scope="session")
def halo(tmp_path_factory, layout):
    """The prefix of a small simulation, under a name that needs escaping."""
    prefix = tmp_path_factory.mktemp("halo") / "<b>é & co"
    succeed("simulate", "halo", "--imsize", 48, "--nchan", 6, "--layout", layout, "--out", prefix)
    return prefix
