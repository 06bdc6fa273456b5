"""Files that released versions wrote. Never write them anew: add those of a new version."""

import json
import tarfile
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from muffin_task.casa import muffin
from muffin_task.rascil import carrying
from muffin_task.rascil.deconvolution import update_model
from tests.commands import succeed
from tests.promises.offered import key_paths
from tests.rascil.test_rascil_contract import to_image
from tests.simulated import convolve, distance
from tests.visibilities.sets import write_set

STORED = Path(__file__).parents[1] / "data/formats"


def stored_runs():
    """Each archive's ``commands.json`` names its checkpoints, and gives their commands."""
    for path in sorted(STORED.glob("checkpoints-*.tar.xz")):
        with tarfile.open(path) as archive:
            for name, command in json.load(archive.extractfile("commands.json")).items():
                yield pytest.param(path, name, command, id=name)


def unpack(path):
    options = {"filter": "data"} if hasattr(tarfile, "data_filter") else {}
    with tarfile.open(path) as archive:
        archive.extractall(**options)


def read_json(path):
    return json.loads(Path(path).read_text())


@pytest.mark.parametrize(("archive", "name", "command"), list(stored_runs()))
def test_checkpoints_resume(archive, name, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    unpack(archive)
    assert "resuming" in succeed(*command, "--out", name, "--resume")
    assert not Path(f"{name}.checkpoint").exists()
    succeed(*command, "--out", "afresh")
    resumed, afresh = (fits.getdata(f"{prefix}.model.fits") for prefix in (name, "afresh"))
    if "--solver" in command:
        # Stopped far from the minimiser, it depends on the support that its first steps had.
        ends = [read_json(f"{prefix}.summary.json") for prefix in (name, "afresh")]
        assert ends[0]["iterations"] == ends[1]["iterations"]
        assert sum(ends[0]["residual_rms"]) < 1.1 * sum(ends[1]["residual_rms"])
        return
    # Each polarisation by itself, lest a bright one hide a faint one.
    planes = (cube.reshape(-1, *cube.shape[-3:]) for cube in (resumed, afresh))
    for pair in zip(*planes, strict=True):
        assert distance(*pair) < 0.03


def test_a_checkpoint_keeps_the_grid_that_its_version_chose(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    unpack(STORED / "checkpoints-2.tar.xz")
    options = "--imsize 24 --bases db1 --niter 20 --tol 0 --nmajor 3 --out chosen-grid --resume"
    assert "resuming" in succeed("image", "b.ms", *options.split())
    summary = read_json("chosen-grid.summary.json")
    assert (summary["imaging"]["cell"], summary["shape"]) == (2.7, [3, 24, 24])
    assert summary["cycles"][0]["flux"] == pytest.approx(13.574, abs=1e-3)


@pytest.mark.parametrize(
    ("sample", "command", "written"),
    [
        ("summary-1.json", "deconvolve dirty.fits psf.fits", "out.summary.json"),
        (
            "summary-1-image.json",
            "image b.ms --imsize 24 --cell 6arcsec --nmajor 1",
            "out.summary.json",
        ),
        pytest.param(
            "metrics-1.json",
            "compare dirty.fits psf.fits --truth sky.fits --deconvolvers muffin,msmfs",
            "out/metrics.json",
            marks=pytest.mark.quality,
        ),
    ],
    ids=["deconvolve", "image", "compare"],
)
def test_summaries_and_metrics_keep_their_keys(sample, command, written, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    unpack(STORED / "checkpoints-1-more.tar.xz")
    fits.writeto("sky.fits", fits.getdata("dirty.fits").clip(0))  # any will do
    succeed(*command.split(), "--niter", 2, "--out", "out")
    stored, current = read_json(STORED / sample), read_json(written)
    assert current["format"] == stored["format"]
    assert not key_paths(stored) - key_paths(current)


def test_tables_keep_their_columns_and_their_meaning(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    grid = "--imsize", 48, "--cell", "20arcsec"
    region = "circle[[30pix,20pix],6pix]"
    succeed("image", write_set(tmp_path / "p.ms"), *grid, "--regions", region, "--out", "p")
    for kind in ("components", "regions"):
        stored = Table.read(STORED / f"{kind}-1.ecsv")
        current = Table.read(f"p.{kind}.ecsv")
        assert current.meta["format"] == stored.meta["format"]
        assert current.meta.keys() >= stored.meta.keys()
        assert len(current) == len(stored) > 0
        for name in stored.colnames:
            assert current[name].unit == stored[name].unit
            if f"{name}_error" in stored.colnames:
                assert np.all(np.abs(current[name] - stored[name]) <= 3 * stored[f"{name}_error"])
    stored_keys = key_paths(read_json(STORED / "summary-1-components.json"))
    assert not stored_keys - key_paths(read_json("p.summary.json"))


def test_a_rascil_model_with_its_findings_is_carried_on():
    stored = np.load(STORED / "findings-1.npz")
    findings = str(stored["muffin_findings"])
    (opened,) = carrying.unpack(findings).values()
    assert opened["detection"]["support"].values.shape == stored["model"].shape
    model = to_image(stored["model"]).assign_attrs(muffin_findings=findings)
    residual = to_image(stored["dirty"] - convolve(stored["model"], stored["psf"]))
    (updated,) = update_model([residual], [to_image(stored["psf"])], [model], None, "")
    predictions = [convolve(m["pixels"].data[:, 0], stored["psf"]) for m in (updated, model)]
    assert distance(*predictions) < 0.03


def test_a_last_file_opens_whole():
    shell = {"__casashell_state__": {}, "muffin": muffin, "path": STORED / "muffin-1.last"}
    exec("muffin.tget(path)", shell)
    assert (shell["imagename"], shell["threshold"], shell["scales"]) == (
        "cube",
        "1mJy",
        [0, 3, 10, 30],
    )
