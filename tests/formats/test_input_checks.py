import numpy as np
import pytest
from numpy.testing import assert_array_equal

from muffin_task.errors import InputError
from muffin_task.formats import open_inputs

NARROW = {"CDELT3": 1e5}


@pytest.mark.parametrize(
    ("role", "options", "cause"),
    [
        ("psf", {"shape": (1, 4, 6, 8)}, "numbers of bands"),
        ("psf", {"CDELT1": -2e-3}, "pixel sizes"),
        ("psf", {"CDELT1": 1e-3}, "orientation"),
        ("psf", {"CRVAL3": 1.03e9}, "band 0 is at 1000 MHz"),
        ("psf", {"CRVAL3": 1.2e9, "CDELT3": -1e8}, "frequencies differ"),
        ("psf", {"shape": (2, 3, 6, 8), "CRVAL4": 3.0}, "polarisations"),
        ("psf", {"shape": (1, 1, 6, 8)}, "One PSF serves only within"),
        ("mask", {"shape": (1, 3, 8, 6), "CDELT1": None}, "image sizes"),
        ("mask", {"CRVAL1": 330.0, "CRVAL2": -35.0}, "wholly outside"),
        ("mask", {"CTYPE1": "GLON-SIN", "CTYPE2": "GLAT-SIN"}, "wholly outside"),
        ("mask", {"CRVAL3": 2e9}, "none of the frequencies"),
        ("model", {"CRPIX1": 4.0}, "up to 1 pixels"),
        ("model", {"shape": (1, 1, 6, 8)}, "numbers of bands"),
        ("model", {"CRVAL2": 35.002}, "sky grids"),
        ("model", {"CRVAL4": 2.0}, "polarisations"),
    ],
)
def test_mismatch_names_both_files(make_fits, role, options, cause):
    files = {"psf": make_fits("psf.fits"), role: make_fits("odd.fits", **options)}
    with pytest.raises(InputError, match=cause) as caught:
        open_inputs(make_fits("dirty.fits"), **files)
    assert "dirty.fits" in str(caught.value) and "odd.fits" in str(caught.value)


def test_frame_difference_passes_only_on_wide_bands(make_fits):
    shifted = {"CRVAL3": 1e9 * (1 - 5.6e-5), "shape": (1, 3, 13, 17), "CRPIX1": 9.0}
    inputs = open_inputs(make_fits("d.fits"), make_fits("p.fits", **shifted))
    assert inputs.read_psf(0, "f4").shape == (3, 13, 17)
    with pytest.raises(InputError, match="frequencies differ"):
        open_inputs(make_fits("d.fits", **NARROW), make_fits("p.fits", **shifted, **NARROW))


def test_one_file_as_dirty_and_psf(make_fits):
    with pytest.raises(InputError, match="both"):
        open_inputs(make_fits(), make_fits())


@pytest.mark.parametrize(
    ("levels", "expected"),
    [
        ([[1, 1, 1]], [1, 1, 1]),
        ([[1, 1, 1], [0, np.nan, 0]], [1, 1, 1]),
        ([[1, 1, 1], [2, 0, 2]], [2, 0, 2]),
    ],
)
def test_psf_of_the_second_polarisation(make_fits, levels, expected):
    psf = np.array(levels, "f4")[..., None, None] * np.ones((6, 8))
    inputs = open_inputs(make_fits("d.fits", shape=(2, 3, 6, 8)), make_fits("p.fits", psf))
    assert_array_equal(inputs.read_psf(1, "f4")[:, 0, 0], expected)
    assert inputs.read_psf(1, "f4", slice(1, 2))[0, 0, 0] == expected[1]


def test_flat_mask_serves_all_bands_and_polarisations(make_fits):
    mask = np.zeros((6, 8))
    mask[0, :5] = [1, -2, 0.5, np.nan, np.inf]
    dirty = make_fits("d.fits", shape=(2, 3, 6, 8))
    inputs = open_inputs(dirty, make_fits("p.fits"), mask=make_fits("m.fits", mask, axes=""))
    allowed = inputs.read_mask(1, slice(1, 3))
    assert allowed.dtype == bool
    assert np.argwhere(allowed).tolist() == [[b, 0, x] for b in range(2) for x in range(3)]


def test_mask_of_each_band_on_an_equivalent_grid(make_fits):
    mask = np.random.default_rng(1).integers(0, 2, (3, 6, 8), dtype="u1")
    path = make_fits("m.fits", mask, "fyx", CRVAL2=35.001, CRPIX2=3.0, RADESYS="FK5")
    inputs = open_inputs(make_fits("d.fits"), make_fits("p.fits"), mask=path)
    assert_array_equal(inputs.read_mask(0, slice(1, 3)), mask[1:])


def test_starting_model(make_fits, caplog):
    model = np.ones((1, 3, 6, 8))
    model[0, 1] = np.nan
    path = make_fits("m.fits", model, BUNIT="JY/BEAM")
    inputs = open_inputs(make_fits("d.fits", shape=(2, 3, 6, 8)), make_fits("p.fits"), model=path)
    assert_array_equal(inputs.read_model(0, "f4")[:, 0, 0], [1, 0, 1])
    assert inputs.read_model(1, "f4") is None
    assert "like a restored image" in caplog.text
    assert [path.name for path in inputs.paths] == ["d.fits", "p.fits", "m.fits"]


@pytest.mark.parametrize(
    ("unit", "warns"), [("JY/PIXEL", True), ("beam-1 Jy", False), ("K", False)]
)
def test_a_dirty_cube_in_a_models_unit_is_reported(make_fits, caplog, unit, warns):
    open_inputs(make_fits("d.fits", BUNIT=unit), make_fits("p.fits"))
    assert ("it is taken to be in" in caplog.text) == warns


def test_polarisations_that_fits_cannot_list(make_channels, tmp_path):
    for name in "IQV":
        make_channels([1e9], f"a-{{}}-{name}-dirty.fits")
    with pytest.raises(InputError, match="I, Q, V"):
        open_inputs(tmp_path / "a-*-dirty.fits", make_channels([1e9], "a-{}-psf.fits"))


@pytest.mark.parametrize(
    "name", ["a.residual.tt0.fits", "a.tt1.image.fits", "a.taylor.0.fits", "a-term-1.fits"]
)
def test_taylor_terms(make_fits, tmp_path, name):
    psf = make_fits("p.fits")
    for dirty in (make_fits(name), tmp_path / "a*"):
        with pytest.raises(InputError, match="Taylor terms"):
            open_inputs(dirty, psf)


@pytest.mark.parametrize("name", ["scott0.fits", "a.tt0/long-term-0001-dirty.fits"])
def test_names_that_only_resemble_taylor_terms(make_fits, name):
    assert open_inputs(make_fits(name), make_fits("p.fits")).dirty.shape == (3, 6, 8)


@pytest.mark.parametrize("term", ["tt0", "tt*"])
def test_real_taylor_terms(casa_folder, term):
    with pytest.raises(InputError, match="Taylor terms"):
        open_inputs(casa_folder / f"mtmfs.residual.{term}", casa_folder / f"mtmfs.psf.{term}")


def test_casa_and_wsclean_images_of_one_observation_agree(casa_folder, wsclean_folder):
    inputs = open_inputs(
        casa_folder / "masked.residual",
        wsclean_folder / "sim-*-psf.fits",
        mask=wsclean_folder / "sim-0000-psf.fits",
    )
    assert np.isnan(inputs.read_dirty(0, "f4")).sum() == 2484
