"""Section 4 of the paper: both data sets, the HI spectrum, the unmixing and the starting points.

    python workflows/paper_experiments.py OUT --sky M31.fits --layout skamid197.txt

It prints the figures, and leaves the cubes, a report for each data set and the abundance maps in
OUT. Without the two files it uses the built-in galaxy and array.
"""

import argparse
import itertools
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
from astropy.io import fits

from muffin_task import deconvolve

METHODS = ("muffin", "msmfs")
# The paper convolves periodically, and adds white noise.
PERIODIC = ["--boundary", "periodic"]


def muffin(*arguments: object) -> None:
    subprocess.run(
        [sys.executable, "-m", "muffin_task", *map(str, arguments), "--quiet"], check=True
    )


def cube(path: Path) -> np.ndarray:
    return fits.getdata(path)[0]


def snr(found: np.ndarray, true: np.ndarray) -> float:
    return float(
        10
        * np.log10(
            np.sum(np.square(true), dtype=float) / np.sum(np.square(found - true), dtype=float)
        )
    )


def simulate(
    kind: str, folder: Path, size: int, bands: int, options: argparse.Namespace
) -> list[Path]:
    files = ["--layout", options.layout] if options.layout else []
    files += ["--sky", options.sky] if options.sky and kind == "galaxy-hi" else []
    muffin(
        "simulate",
        kind,
        "--imsize",
        size,
        "--nchan",
        bands,
        *PERIODIC,
        *files,
        "--out",
        folder / "data",
    )
    return [folder / f"data.{part}.fits" for part in ("dirty", "psf", "sky")]


def compare(kind: str, options: argparse.Namespace) -> Path:
    folder = options.out / kind
    dirty, psf, sky = simulate(kind, folder, options.imsize, options.nchan, options)
    print(f"\n== {kind}", flush=True)
    muffin(
        "compare",
        dirty,
        psf,
        "--truth",
        sky,
        *PERIODIC,
        "--deconvolvers",
        ",".join(METHODS),
        "--out",
        folder,
    )
    return folder


def hi_line(folder: Path) -> None:
    sky, frequencies = (
        cube(folder / "data.sky.fits"),
        json.loads((folder / "metrics.json").read_text())["frequencies"],
    )
    band = int(np.abs(np.array(frequencies) - 1420e6).argmin())

    def line(model: np.ndarray) -> np.ndarray:
        return model[band] - (model[band - 2] + model[min(band + 2, len(model) - 1)]) / 2

    hosts = line(sky) > 0.1 * line(sky).max()
    for method in METHODS:
        kept = line(cube(folder / f"{method}.model.fits"))[hosts].sum() / line(sky)[hosts].sum()
        print(f"{method} keeps {kept:.0%} of the HI line")
    dirty, psf = cube(folder / "data.dirty.fits"), cube(folder / "data.psf.fits")
    parted = deconvolve(dirty, psf, frequencies=frequencies, boundary="periodic", lines=True)
    kept = parted.line[band][hosts].sum() / line(sky)[hosts].sum()
    print(f"--lines has {kept:.0%} of it in the line part, and {snr(parted.model, sky):.1f} dB")


def unmixing(folder: Path) -> None:
    """As in the paper, the endmembers are each model's spectra at a bright pixel of each source."""
    true = fits.getdata(folder / "data.abundances.fits")
    places = [
        np.unravel_index((2 * plane - true.sum(axis=0)).argmax(), plane.shape) for plane in true
    ]
    pixels = [f"--pixel={x},{y}" for y, x in places]
    maps = {}
    for name, source in {"data": "sky", **dict.fromkeys(METHODS, "model")}.items():
        muffin(
            "unmix", folder / f"{name}.{source}.fits", *pixels, "--out", folder / f"{name}.unmixed"
        )
        spectra = np.loadtxt(folder / f"{name}.unmixed.endmembers.csv", delimiter=",", skiprows=1)
        maps[name] = (
            fits.getdata(folder / f"{name}.unmixed.abundances.fits")
            * spectra[:, 1:].mean(axis=0)[:, None, None]
        )
    for method in METHODS:
        figures = ", ".join(
            f"{snr(*pair):.1f}" for pair in zip(maps[method], maps["data"], strict=True)
        )
        print(f"{method}: SNR of the two galaxies' and the halo's maps {figures} dB")


def starting_points(options: argparse.Namespace) -> None:
    dirty, psf, sky = map(cube, simulate("galaxy-hi", options.out / "starts", 128, 32, options))
    tuned = deconvolve(dirty, psf, boundary="periodic")
    print("\n== starting points, at 128² × 32")
    for a, b in itertools.product((0.1, 10), repeat=2):
        result = deconvolve(
            dirty, psf, boundary="periodic", start_mu=a * tuned.mu, start_gamma=b * tuned.gamma
        )
        print(
            f"from {a} μ and {b} γ: μ {result.mu:.3g}, γ {result.gamma:.3g}, "
            f"{snr(result.model, sky):.2f} dB"
        )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("out", type=Path)
    parser.add_argument("--sky", help="the image of M31")
    parser.add_argument("--layout", help="the positions of SKA1-MID's dishes")
    parser.add_argument("--imsize", type=int, default=256)
    parser.add_argument("--nchan", type=int, default=256)
    options = parser.parse_args()
    hi_line(compare("galaxy-hi", options))
    unmixing(compare("halo", options))
    starting_points(options)


if __name__ == "__main__":
    main()
