"""Lines on a continuum, as the library parts them."""

import numpy as np
import pytest
from astropy.io import fits

from muffin_task import InputError, deconvolve
from muffin_task.sky.components import Components
from tests.commands import succeed
from tests.simulated import blob, convolve, observe, observe_components, relative_frequencies

BANDS, SHAPE, NOISE = 24, (48, 48), 2e-3
WIDE = 1e9 * relative_frequencies(BANDS).ravel()


def profile(middle, width):
    return np.exp(-0.5 * ((np.arange(BANDS) - middle) / width) ** 2)[:, None, None]


def disc(peak=0.01, index=-0.7):
    return peak * blob(SHAPE, (25, 22), (5, 4)) * relative_frequencies(BANDS) ** index


def cloud(peak=0.006):
    return peak * blob(SHAPE, (21, 27), (2.5, 3)) * profile(9, 1.2)


def parted(sky, seed=0, **options):
    data = observe(sky, NOISE, seed=seed)
    return deconvolve(data.dirty, data.psf, frequencies=WIDE, lines=True, **options), data


@pytest.mark.parametrize("seed", [0, 1])
def test_a_line_is_parted_from_a_brighter_continuum_of_wide_band(seed):
    result, data = parted(disc() + cloud(), seed)
    assert result.line.sum() == pytest.approx(cloud().sum(), rel=0.1)
    continuum = (result.model - result.line).sum(axis=(1, 2))
    assert continuum == pytest.approx(disc().sum(axis=(1, 2)), rel=0.03)
    assert set(np.flatnonzero(result.line_mask.any(axis=(1, 2)))) <= set(range(4, 15))
    left = data.dirty - convolve(result.model, data.psf)
    np.testing.assert_allclose(result.residual, left, atol=0.05 * NOISE)
    assert result.warnings == []


def test_without_frequencies_the_psfs_tell_how_wide_the_band_is():
    data = observe(disc() + cloud(), NOISE)
    result = deconvolve(data.dirty, data.psf, lines=True)
    assert result.line.sum() == pytest.approx(cloud().sum(), rel=0.1)


def test_a_continuum_alone_has_no_line():
    result, _ = parted(disc())
    assert np.abs(result.line).sum() < 0.002 * result.model.sum()
    assert result.line_mask.mean() < 1e-3


def test_a_line_alone_has_no_continuum():
    result, _ = parted(cloud())
    assert result.line.sum() == pytest.approx(cloud().sum(), rel=0.08)
    assert np.abs(result.model - result.line).sum() < 0.05 * cloud().sum()


def test_diffuse_absorption_needs_no_option():
    trough = -0.6 * disc() * profile(15, 1.2)
    result, _ = parted(disc() + trough)
    assert result.line.sum() == pytest.approx(trough.sum(), rel=0.15)  # its wings are missed
    assert result.diffuse.min() >= 0


@pytest.mark.parametrize("height", [-0.3, -1.0, 5.0])
def test_a_point_keeps_its_continuum_under_absorption_or_a_maser(height):
    smooth = 0.5 * relative_frequencies(BANDS) ** -0.7
    line = height * smooth * profile(8, 1)
    source = Components.at(np.array([[20.3, 27.6]]), (smooth + line).reshape(-1, 1))
    data = observe_components(source, NOISE, np.zeros((BANDS, *SHAPE)))
    result = deconvolve(data.dirty, data.psf, frequencies=WIDE, lines=True)
    assert result.component_continuum[0] == pytest.approx(smooth.ravel(), abs=4 * NOISE)
    assert result.line.sum(axis=(1, 2)) == pytest.approx(line.ravel(), abs=6 * NOISE)


def test_a_line_in_one_band_keeps_its_flux():
    line = 0.02 * blob(SHAPE, (21, 27), (2.5, 3)) * (np.arange(BANDS) == 17)[:, None, None]
    result, _ = parted(disc() + line)
    assert result.line[17].sum() == pytest.approx(line.sum(), rel=0.05)
    assert abs(np.delete(result.line, 17, 0).sum()) < 0.03 * line.sum()
    assert not np.delete(result.line_mask, [16, 17, 18], 0).any()


@pytest.mark.quality
def test_a_narrow_line_on_the_papers_galaxy_survives_the_survey(tmp_path):
    """The mean of the bands hardly shows it, so no judgement of that may drop it."""
    succeed("simulate", "galaxy-hi", "--imsize", 96, "--nchan", 64, "--out", tmp_path / "a")
    dirty, psf, sky = (fits.getdata(tmp_path / f"a.{k}.fits")[0] for k in ("dirty", "psf", "sky"))
    result = deconvolve(dirty, psf, frequencies=np.linspace(950e6, 1460e6, 64), lines=True)
    line = sky[57:60] - np.linspace(sky[56], sky[60], 5)[1:4]
    assert result.line[57:60].sum() == pytest.approx(line.sum(), rel=0.1)
    assert result.warnings == []


def test_flagged_bands_and_blanks_leave_both_parts_whole():
    data = observe(disc() + cloud(), NOISE)
    data.psf[[0, 16, 17]] = 0
    data.dirty[:, :4] = np.nan
    result = deconvolve(data.dirty, data.psf, frequencies=WIDE, lines=True)
    assert result.line.sum() == pytest.approx(cloud().sum(), rel=0.1)
    continuum = (result.model - result.line).sum(axis=(1, 2))
    assert continuum == pytest.approx(disc().sum(axis=(1, 2)), rel=0.04)


@pytest.mark.mpi
def test_ranks_part_emission_and_absorption_alike():
    pytest.importorskip("mpi4py")
    sky = disc() * (1 - 0.6 * profile(16, 1.2)) + cloud()
    alone, shared = (parted(sky, ranks=n, threads=1, niter=30)[0] for n in (1, 3))
    assert alone.line.min() < -1e-3 < 1e-3 < alone.line.max()
    for name in ("model", "line"):
        np.testing.assert_allclose(getattr(shared, name), getattr(alone, name), atol=1e-5)


def test_a_mask_binds_both_parts():
    mask = blob(SHAPE, (24, 24), (7, 7)) > 0.1
    result, _ = parted(disc() + cloud(), mask=mask)
    assert not result.diffuse[:, ~mask].any()
    assert result.line.sum() == pytest.approx(cloud().sum(), rel=0.1)


@pytest.mark.parametrize(
    ("bands", "options", "cause"),
    [(3, {}, "at least 4 bands"), (8, {"deconvolver": "msmfs"}, "lines")],
)
def test_what_cannot_be_parted_is_refused(bands, options, cause):
    data = observe(disc()[:bands], NOISE)
    with pytest.raises(InputError, match=cause):
        deconvolve(data.dirty, data.psf, lines=True, **options)
