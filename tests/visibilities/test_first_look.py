"""``muffin image`` with nothing but a Measurement Set."""

import json

import numpy as np
import pytest

from muffin_task import image
from muffin_task.cli import main
from muffin_task.options.imaging import Imaging
from muffin_task.sky import fit_beams
from muffin_task.visibilities.choice import first_look
from muffin_task.visibilities.choice.choosing import choose_imaging
from muffin_task.visibilities.samples import Samples
from tests.commands import succeed
from tests.scenarios import unpack
from tests.visibilities.sets import CELL, GRID, LIGHT, add_rows, edit, fringe, get, write_set

WIDE, NARROW = np.linspace(1e9, 1.5e9, 24), 1.4e9 + 1e5 * np.arange(24)


def set_with(path, frequencies, x, fluxes):
    """The usual two sources, and one at that column of their 48."""
    write_set(path, [frequencies])
    with edit(path) as table:
        waves = table.getcol("UVW")[:, None] * np.reshape(frequencies, (-1, 1)) / LIGHT
        table.putcol("DATA", table.getcol("DATA") + (fluxes * fringe(waves, x, 24))[..., None])
    with edit(path / "SPECTRAL_WINDOW") as table:
        table.putcell("CHAN_WIDTH", 0, np.gradient(frequencies))
    return path


@pytest.mark.parametrize(("flux", "size"), [(0.0, 512), (0.3, 768)])
def test_the_image_grows_only_to_hold_a_source(tmp_path, flux, size):
    ms = set_with(tmp_path / "a.ms", [1e9, 1.02e9], 24 + 150, flux)
    cell = np.degrees(CELL) * 3600 / 2
    imaging, reasons = choose_imaging([ms], Imaging(cell=cell), False, 1)
    assert imaging == Imaging(cell=cell, imsize=size)
    assert len(reasons) == bool(flux)
    assert choose_imaging([ms], Imaging(cell=cell), True, 1).imaging.imsize == (512,)


@pytest.mark.parametrize(
    ("frequencies", "lit", "chosen"),
    [
        (WIDE, [], {}),
        (NARROW, [], {}),
        (WIDE, [9], {"nchan": 24}),
        (NARROW, range(6, 14), {"width": "1"}),
    ],
)
def test_channels_are_kept_apart_only_for_a_line(tmp_path, frequencies, lit, chosen):
    ms = set_with(tmp_path / "a.ms", frequencies, 20, 1.0 * np.isin(range(24), lit))
    assert choose_imaging([ms], Imaging(**GRID), True, 1).imaging == Imaging(**GRID, **chosen)
    assert len(image(ms, nmajor=0, **GRID).frequencies) == (24 if chosen else 8)
    assert len(image(ms, nmajor=0, nchan=4, **GRID).frequencies) == 4


@pytest.mark.parametrize(
    ("frequencies", "x", "fluxes", "is_sized"),
    [
        (WIDE, 20, 0.0, False),
        (NARROW, 24 + 150, 0.6, False),  # well above the 8σ that the sidelobes set
        (NARROW, 20, 1.0 * np.isin(range(24), range(6, 14)), True),
    ],
)
def test_a_sample_of_the_rows_gives_the_same_choice(
    tmp_path, monkeypatch, frequencies, x, fluxes, is_sized
):
    ms = set_with(tmp_path / "a.ms", frequencies, x, fluxes)
    # A large set comes back to nearly the same baselines again and again.
    with edit(ms) as table:
        for _ in range(4):
            table.copyrows(table, nrow=table.nrows())
    imaging = Imaging(**GRID) if is_sized else Imaging(cell=np.degrees(CELL) * 3600 / 2)
    counts = []

    def counted(*given):
        samples = Samples(*given)
        counts.append(samples.counts.sum())
        return samples

    monkeypatch.setattr(first_look, "Samples", counted)
    whole = choose_imaging([ms], imaging, is_sized, 1)
    of_all_rows = max(counts)
    counts.clear()
    rows = np.count_nonzero(get(ms, "ANTENNA1") != get(ms, "ANTENNA2"))
    monkeypatch.setattr(first_look, "MOST_SAMPLES", rows * len(frequencies) // 4)
    sampled = choose_imaging([ms], imaging, is_sized, 1)
    assert max(counts) == pytest.approx(of_all_rows / 4, rel=0.1)
    assert sampled.imaging == whole.imaging
    is_changed = whole.imaging.imsize[0] > 512 or whole.imaging.width is not None
    assert is_changed == np.any(fluxes)


@pytest.mark.quality
@pytest.mark.parametrize("name", ["3C273", "3C111_C", "day2"])
def test_sidelobes_and_noise_of_real_data_change_nothing(shared_data, tmp_path, name):
    sources = unpack(shared_data / "observed", [name], tmp_path)
    imaging = choose_imaging(sources, Imaging(), False, 1).imaging
    assert imaging.imsize[0] <= 512
    assert (imaging.nchan or 8) <= 8
    assert imaging.width is None


def chosen(ms, **options):
    return choose_imaging([ms], Imaging(**options), "imsize" in options, 1).imaging


def flag(ms, where):
    with edit(ms) as table:
        flags = table.getcol("FLAG")
        flags[where] = True
        table.putcol("FLAG", flags)


@pytest.mark.parametrize("weighting", ["natural", "briggs", "uniform"])
def test_the_beam_has_three_pixels_in_every_band(tmp_path, weighting):
    ms = set_with(tmp_path / "a.ms", WIDE, 20, 0.0)
    result = image(ms, imsize=64, weighting=weighting, nmajor=0)
    assert min(beam.minor for beam in fit_beams(result.psf)) >= 3


def test_flagged_baselines_do_not_set_the_pixels(tmp_path):
    ms = write_set(tmp_path / "a.ms")
    cell = chosen(ms, imsize=64).cell
    with edit(ms) as table:
        table.putcell("UVW", 1, [1e5, 0, 0])
    assert chosen(ms, imsize=64).cell < cell / 10
    flag(ms, 1)
    assert chosen(ms, imsize=64).cell == pytest.approx(cell, rel=0.1)


def test_lines_get_one_band_if_the_image_alone_is_too_large(tmp_path, monkeypatch):
    monkeypatch.setattr(first_look, "MOST_VOXELS", 1)
    for number, frequencies in enumerate((WIDE, NARROW)):
        ms = set_with(tmp_path / f"{number}.ms", frequencies, 20, 1.0)
        assert len(image(ms, nmajor=0, lines=True, **GRID).frequencies) == 1


def test_flagged_channels_make_no_bands(tmp_path):
    ms = set_with(tmp_path / "a.ms", WIDE, 20, 0.0)
    flag(ms, np.s_[:, 5:20])
    assert chosen(ms, **GRID).spw == "0:0~4;20~23"
    assert np.isfinite(image(ms, nmajor=0, **GRID).residual).all()
    assert chosen(ms, nchan=8, **GRID).spw is None


@pytest.mark.parametrize(
    ("frequencies", "bands"), [(NARROW[:12], 1), (WIDE[:12], 2), (WIDE[::2], 2)]
)
def test_few_data_get_few_bands_but_a_continuum_keeps_its_slope(tmp_path, frequencies, bands):
    ms = set_with(tmp_path / "a.ms", frequencies, 20, 0.0)
    assert chosen(ms, imsize=1024).nchan == bands
    assert chosen(ms, imsize=48).nchan is None


@pytest.mark.parametrize(("diameter", "size"), [(100.0, 96), (40.0, 192), (10.0, 512)])
def test_the_field_follows_the_primary_beam(tmp_path, diameter, size):
    ms = write_set(tmp_path / "a.ms")
    add_rows(ms / "ANTENNA", [{"DISH_DIAMETER": diameter}])
    assert chosen(ms, cell=GRID["cell"]).imsize == (size,)


def test_a_source_beyond_the_primary_beam_is_still_held(tmp_path):
    ms = set_with(tmp_path / "a.ms", [1e9, 1.02e9], 24 + 80, 0.3)
    add_rows(ms / "ANTENNA", [{"DISH_DIAMETER": 100.0}])
    assert chosen(ms, cell=GRID["cell"]).imsize == (192,)


def test_a_dry_run_writes_nothing_and_the_run_is_named_after_the_set(tmp_path, monkeypatch):
    ms = write_set(tmp_path / "my obs.v2.MS")
    (work := tmp_path / "work").mkdir()
    monkeypatch.chdir(work)
    text = succeed("image", f"{ms}/", "--imsize", 48, "--dry-run")
    for part in (
        'Field 0, it\'s "0": J2000 03h49m10.99s',
        "3 channels of 100 MHz",
        "48 × 48",
        " GB",
    ):
        assert part in text
    assert not list(work.iterdir())
    log = succeed("image", f"{ms}/", "--imsize", 48, "--nmajor", 0)
    assert text.split("Image: ")[1].splitlines()[0] in log
    assert json.loads((work / "my obs.v2.summary.json").read_text())["shape"] == [3, 48, 48]


@pytest.mark.parametrize("command", ["image", "deconvolve", "compare"])
def test_help_has_every_option_in_a_group_and_the_papers_last(command):
    text = succeed(command, "--help")
    titles = [line for line in text.splitlines() if line.endswith(":") and line[0] != " "]
    assert (titles[0], titles[-1][-20:]) == ("Most people need only these:", "paper's experiments:")
    flags = [
        flag for option in main.commands[command].params for flag in option.opts if "--" in flag
    ]
    assert all(flag in text for flag in flags)
