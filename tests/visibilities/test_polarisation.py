"""Q, U and V, from linear and from circular feeds."""

import json

import numpy as np
import pytest
from astropy.io import fits

from muffin_task import InputError, image
from tests.scenarios import unpack
from tests.visibilities.sets import GRID, LIGHT, edit, fringe, get, write_set

CHANNELS, STOKES = np.array([1e9, 1.2e9]), {"I": 1.0, "Q": -0.2, "U": 0.1, "V": -0.05}


def polarised(path, types):
    i, q, u, v = STOKES.values()
    products = {5: i + v, 6: q + 1j * u, 7: q - 1j * u, 8: i - v}
    products |= {9: i + q, 10: u + 1j * v, 11: u - 1j * v, 12: i - q}
    waves = get(write_set(path, [CHANNELS], types), "UVW")[:, None] * CHANNELS[:, None] / LIGHT
    data = fringe(waves, 30.3, 20.4)[..., None] * [products[kind] for kind in types]
    with edit(path) as main:
        main.putcol(
            "DATA", data + np.random.default_rng(0).normal(0, 1e-3, (*data.shape, 2)) @ [1, 1j]
        )
    return path


@pytest.mark.parametrize("types", [(5, 8, 6, 7), (9, 10, 11, 12)])
def test_all_share_the_position_of_i_and_are_saved(tmp_path, types):
    path = polarised(tmp_path / "a.ms", types)
    result = image(path, **GRID, stokes="IQV", save_model=True, out=tmp_path / "o", threads=1)
    assert fits.getdata(tmp_path / "o.image.fits").shape == (4, 2, 48, 48)
    for name, plane in ({"I": result} | result.other_planes).items():
        (component,) = plane.components
        assert (component.x, component.y) == (result.components.x[0], result.components.y[0])
        assert component.flux == pytest.approx(STOKES[name], abs=1e-3)
    assert np.abs(get(path, "DATA") - get(path, "MODEL_DATA")).max() < 0.01


def test_a_subset_takes_only_what_the_feeds_give(tmp_path):
    path = polarised(tmp_path / "a.ms", (5, 8))
    result = image(path, **GRID, stokes="v", threads=1)
    assert (result.stokes, result.other_planes) == ("V", {})
    assert result.components.flux[0] == pytest.approx(STOKES["V"], abs=1e-3)
    with pytest.raises(InputError, match="no correlation from which Stokes Q"):
        image(path, **GRID, stokes="IQ")


@pytest.mark.quality
@pytest.mark.parametrize("feeds", ["linear", "circular"])
def test_casas_polarised_field(shared_data, tmp_path, feeds):
    truth = json.loads((shared_data / "pointings/truth.json").read_text())["polarised"]
    sets = unpack(shared_data / "pointings", [f"polarised_{feeds}"], tmp_path)
    result = image(sets, imsize=128, cell=3, weighting="natural", stokes="IQUV")
    planes, found = {"I": result} | result.other_planes, result.components

    def rotation_measure(flux):
        angles = np.unwrap(np.arctan2(flux["U"], flux["Q"])) / 2
        return np.polyfit((LIGHT / result.frequencies) ** 2, angles, 1)[0]

    for source in truth["sources"]:
        row, true = (
            np.hypot(found.x - source["x"], found.y - source["y"]).argmin(),
            source["flux_jy"],
        )
        flux = {name: plane.components.flux[row] for name, plane in planes.items()}
        for name in "IQUV":
            assert np.abs((flux[name] - true[name]) / true["I"]).max() < 0.01
        if any(true["U"]):
            assert rotation_measure(flux) == pytest.approx(rotation_measure(true), abs=0.5)
