"""The README's picture: `jets` restored by MUFFIN and by a deep WSClean, and the error of each."""

from pathlib import Path

import numpy as np
from matplotlib import colors
from matplotlib.figure import Figure

from benchmarks.contests import scratch, tool
from benchmarks.errors import through

PICTURE = Path(__file__).parents[1] / "docs/jets.png"
_WINDOW = np.s_[73:183, 33:223]


def main() -> None:
    figure = Figure(figsize=(10, 8.2), layout="constrained")
    axes = figure.subplots(3, 2, sharex=True, sharey=True)
    with scratch():
        tool("contest").contest("jets")
        truth = dict(np.load("jets.truth.npz"))
        for column, (name, prefix) in enumerate([("MUFFIN", "m_jets"), ("WSClean", "w_jets")]):
            cube, beams = tool("fields").restored(prefix)
            beams[:, :2] /= truth["cell"]
            error = cube - through(beams, truth["diffuse"], truth["points"], truth["fluxes"])
            model = tool("fields").read(prefix, "model")[0]
            panels = [
                ("restored", "mJy/beam", 1e3 * cube, colors.PowerNorm(0.35, 0, 30, True), "magma"),
                ("model", "mJy/pixel", 1e3 * model, colors.PowerNorm(0.35, 0, 2, True), "magma"),
                (
                    "restored less the true sky",
                    "σ",
                    error / truth["noise"],
                    colors.Normalize(-15, 15),
                    "RdBu_r",
                ),
            ]
            for axis, (title, unit, planes, scale, palette) in zip(
                axes[:, column], panels, strict=True
            ):
                drawn = axis.imshow(planes.mean(axis=0)[_WINDOW], palette, scale, origin="lower")
                axis.set(title=f"{name}: {title}", xticks=[], yticks=[])
                if column:
                    figure.colorbar(drawn, ax=axis, label=unit, shrink=0.9)
    figure.savefig(PICTURE, dpi=90)
    print(f"wrote {PICTURE.name}")
