"""The CASA task, as far as it works without CASA."""

import inspect
import shutil
import sys
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from casacore.images import image

from muffin_task import InputError, Settings, formats
from muffin_task.casa import muffin
from muffin_task.casa.description import Description
from muffin_task.casa.image_set import ImageSet
from muffin_task.casa.last_file import read_last
from muffin_task.casa.parameters import CASA_NAMES, imaging_of, settings_of
from muffin_task.options.imaging import Imaging
from tests.jobs.test_image import contents
from tests.simulated import convolve
from tests.visibilities.sets import fluxes, true_fluxes, write_set

QUICK = {"tuning": "none"}
# Those for the paper's experiments and for checkpoints, and what outlierfile gives.
NOT_IN_CASA = {
    "solver", "sigma", "tau", "boundary", "truth", "start_mu", "start_gamma", "tuning_steps",
    "checkpoint", "checkpoint_every", "resume", "outside_at",
}  # fmt: skip
WIDER_IN_CASA = ("deconvolver", "savemodel", "mask", "outframe")
ONLY_TCLEANS = ("superuniform", "radial", "briggsabs")


def read(name, kind):
    return formats.open_cube(f"{name}.{kind}").read()


@pytest.fixture
def cube(tmp_path):
    """The name of dirty images on uneven frequencies, made by the task itself."""
    ms, name = write_set(tmp_path / "a.ms", [[1e9, 1.1e9, 1.35e9]]), str(tmp_path / "my cubé")
    muffin(name, vis=str(ms), imsize=48, cell="20arcsec", niter=0, restoration=False)
    return name


def test_the_xml_is_in_step_with_the_settings():
    description = Description()
    for field in (*fields(Settings), *fields(Imaging)):
        name = CASA_NAMES.get(field.name, field.name)
        assert (name in description.parameters) != (name in NOT_IN_CASA), name
        if name in description.parameters and name not in WIDER_IN_CASA:
            choices = field.metadata["kind"].metavar.split("|")
            allowed = [c for c in description.parameters[name].allowed if c not in ONLY_TCLEANS]
            assert allowed == (choices if len(choices) > 1 else [])
    for deconvolver in ("muffin", "msmfs"):
        values = description.defaults | {"deconvolver": deconvolver}
        shown = {p.name for _, p in description.visible(values)}
        for field in (
            field
            for field in fields(Settings)
            if field.metadata["only"] and field.name not in NOT_IN_CASA
        ):
            assert (field.name in shown) == (deconvolver in field.metadata["only"])
        assert vars(settings_of(values)) == vars(Settings(deconvolver=deconvolver, niter=1000))
    assert imaging_of(description.defaults) == Imaging(robust=0)
    assert list(inspect.signature(muffin).parameters) == list(description.parameters)
    assert "restoringbeam = ''" in muffin.__doc__


@pytest.mark.parametrize("options", [QUICK, {"deconvolver": "msmfs", "threshold": "1mJy"}])
def test_a_second_call_goes_on_from_the_first(cube, options):
    dirty, psf = read(cube, "residual"), read(cube, "widepsf")
    # Components alone would fit this sky of points, and leave the second call nothing to do.
    unfinished = {"niter": 3} | ({} if "deconvolver" in options else {"components": "none"})
    first = muffin(cube, restoringbeam="common", **unfinished, **options)
    assert (
        image(f"{cube}.image").imageinfo()["restoringbeam"]["major"]["value"]
        == first["beams"][0]["major"]
    )
    second = muffin(cube, **options)
    model, frequencies = read(cube, "model"), formats.open_cube(f"{cube}.model").frequencies
    np.testing.assert_allclose(frequencies, [1e9, 1.1e9, 1.35e9])
    np.testing.assert_allclose(fluxes(model), true_fluxes(frequencies), rtol=0.03)
    np.testing.assert_allclose(read(cube, "residual"), dirty - convolve(model, psf), atol=1e-5)
    np.testing.assert_allclose(second["flux"], model.sum(axis=(1, 2)), rtol=1e-5)
    assert (first["stop_reason"], image(f"{cube}.model").unit()) == ("niter", "Jy/pixel")
    assert second["stop_reason"] in ("converged", "threshold", "fractional_threshold")
    assert len(image(f"{cube}.image").imageinfo()["perplanebeams"]) == 2 + 3


def test_the_model_stays_outside_a_new_mask(cube, tmp_path):
    (tmp_path / "a.crtf").write_bytes(
        "\ufeff#CRTFv0\r\n\r\n# é\r\ncircle[[30pix, 20pix], 4pix]\r\n".encode()
    )
    muffin(cube, mask=tmp_path / "a.crtf", **QUICK)
    first = fluxes(read(cube, "model"))
    assert first[0].all()
    assert not first[1].any()
    muffin(cube, mask="box[[11pix,26pix],[17pix,32pix]]", **QUICK)
    second = fluxes(read(cube, "model"))
    np.testing.assert_array_equal(second[0], first[0])
    assert second[1].all()


def test_a_failure_leaves_the_images_as_they_were(cube, tmp_path, monkeypatch):
    before = {path: data for path, data in contents(tmp_path).items() if path.name != "table.lock"}
    for options, message in [
        ({"pbcor": True}, "pbcor needs"),
        ({"treshold": 1}, "did you mean threshold"),
        ({"threshold": "1parsec"}, "threshold must be a flux"),
        ({"deconvolver": "radler"}, "deconvolver must be one of muffin, msmfs"),
        ({"deconvolver": "msmfs", "mu": 1}, "mu has no effect"),
        ({"niter": "many"}, "niter must be of type int"),
        ({"mask": "circle[[3pix],4pix]"}, "cannot use the region in line 1"),
        ({"startmodel": f"{cube}.psf"}, "exists, so startmodel"),
        ({"restoringbeam": "wide"}, "invalid beam"),
    ]:
        with pytest.raises(InputError, match=message):
            muffin(cube, **options)

    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("muffin_task.formats.outputs.flush_file", full_disk)
    with pytest.raises(InputError, match="No space left"):
        muffin(cube, niter=2)
    assert {
        path: data for path, data in contents(tmp_path).items() if path.name != "table.lock"
    } == before


def test_the_builtin_major_loop(tmp_path):
    ms, name = write_set(tmp_path / "a.ms"), tmp_path / "cube"
    summary = muffin(
        name, vis=[ms], imsize=[48, 48], cell=["20arcsec"], weighting="natural", **QUICK
    )
    np.testing.assert_allclose(
        fluxes(read(name, "model")), true_fluxes([1e9, 1.1e9, 1.2e9]), rtol=0.03
    )
    assert summary["cycles"]
    assert sorted(path.suffix for path in tmp_path.iterdir()) == [
        ".ecsv",
        ".image",
        ".model",
        ".ms",
        ".psf",
        ".residual",
        ".widepsf",
    ]
    np.testing.assert_array_equal(read(name, "psf"), read(name, "widepsf")[:, 24:72, 24:72])


def test_the_wide_psf_serves_only_while_it_belongs_to_the_psf(cube):
    assert ImageSet(cube).cycle(0, np.dtype("f4")).psf.shape == (3, 96, 96)
    psf = image(f"{cube}.psf")
    psf.putdata(psf.getdata() ** 2)
    del psf
    assert ImageSet(cube).cycle(0, np.dtype("f4")).psf.shape == (3, 48, 48)


def test_tcleans_images_of_another_grid_are_left_alone(casa_images, tmp_path):
    name = casa_images("cube")
    shutil.rmtree(f"{name}.model", ignore_errors=True)
    with pytest.raises(InputError, match="tclean's images of another grid"):
        muffin(name, vis=str(write_set(tmp_path / "a.ms")), imsize=48)


@pytest.mark.parametrize("sample", ["flagged", "masked"])
@pytest.mark.quality
def test_tcleans_flagged_and_masked_samples(casa_images, sample):
    name = casa_images(sample, "cube")
    if sample == "masked":
        for kind in ("psf", "pb"):
            shutil.copytree(Path(name).with_name(f"cube.{kind}"), f"{name}.{kind}")
    missing = np.isnan(read(name, "residual"))
    muffin(name, pbcor=True, **QUICK)
    model, restored = read(name, "model"), read(name, "image")
    frequencies = formats.open_cube(f"{name}.model").frequencies / 1.5e9
    np.testing.assert_allclose(
        model[:, 70:81, 79:90].sum(axis=(1, 2)), frequencies**-0.7, rtol=0.05
    )
    np.testing.assert_array_equal(np.isnan(read(name, "residual")), missing)
    missing[2] |= sample == "flagged"
    np.testing.assert_array_equal(np.isnan(restored), missing)
    np.testing.assert_allclose(
        (read(name, "image.pbcor") * read(name, "pb"))[~missing], restored[~missing], atol=1e-6
    )


def test_the_shells_commands_use_its_variables(cube, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shell = {
        "__casashell_state__": {},
        "muffin": muffin,
        "imagename": cube,
        "niter": 2,
        "components": "none",
        "gain": 0.2,
    }
    exec("muffin.inp(); summary = muffin(); muffin.set_global_defaults()", shell)
    shown = capsys.readouterr().out
    assert "   mu " in shown
    assert "gain" not in shown
    assert shell["summary"]["iterations"] == 2
    assert "niter" not in shell
    exec("muffin.tget(None); deconvolver = 'msmfs'; muffin.tput('other.last')", shell)
    assert (shell["imagename"], shell["niter"]) == (cube, 2)
    assert read_last(tmp_path / "other.last")["deconvolver"] == "msmfs"
    assert not hasattr(sys.modules["__main__"], "niter")


def test_last_files_are_parsed_and_never_run(tmp_path):
    path = tmp_path / "a.last"
    lines = [
        "taskname = 'muffin'",
        "",
        "  imagename  = 'é' # note",
        "scales = [0,",
        " 3]",
        "#muffin()",
    ]
    path.write_bytes("\r\n".join(lines).encode("utf-8-sig"))
    assert read_last(path) == {"imagename": "é", "scales": [0, 3]}
    for text, message in [
        (f"niter = 1\nmask = open({str(tmp_path / 'ran')!r}, 'w')", "line 2 of"),
        ("import os", "line 1 of"),
        ("niter = = 1", "line 1 of"),
        ("# muffin-last format 2\n", "later version"),
    ]:
        path.write_text(text)
        with pytest.raises(InputError, match=message):
            read_last(path)
    assert not (tmp_path / "ran").exists()
