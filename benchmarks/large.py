"""A survey's pointing and a line cube, which must finish on a small machine."""

from benchmarks.big_fields import LineCube, Survey, image, make, memory_figures
from benchmarks.common import heading, row
from benchmarks.contests import scratch

FIELDS = {
    "4096² × 16, with 4,000 points": Survey(4096, 16, 4000, 48, 2),
    "512² × 1000, with a line in 192 channels": LineCube(),
}


def main() -> None:
    heading("Field", "CPU minutes", "Peak, MB", "Estimates, MB", "Components", "Residual's peak, σ")
    for name, field in FIELDS.items():
        with scratch():
            run = image(grid := make(field), "--threads=1")
            memory = memory_figures(grid, run)
        row(
            name,
            f"{run['cpu'] / 60:.0f}",
            *memory,
            run["components"],
            f"{run['peak_sigma']:.1f}",
        )
