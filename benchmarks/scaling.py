"""Time and memory with ten times the pixels, bands, visibilities or components."""

from benchmarks.big_fields import Survey, image, make, memory_figures
from benchmarks.common import heading, row
from benchmarks.contests import scratch

BASE = Survey(size=512, bands=4, points=50, steps=12, channels=10)
FIELDS = {
    "512² × 4, a million samples, 50 points": BASE,
    "pixels": BASE._replace(size=1620),
    "bands": BASE._replace(bands=40, channels=1),
    "visibilities": BASE._replace(steps=120),
    "components": BASE._replace(points=500),
}


def main() -> None:
    heading("Ten times the", "Seconds", "Times", "Peak, MB", "Estimates, MB", "Times")
    runs = []
    for name, field in FIELDS.items():
        with scratch():
            runs.append(run := image(grid := make(field), "--threads=1"))
            memory = memory_figures(grid, run)
        time, size = (f"{run[key] / runs[0][key]:.1f}" for key in ("seconds", "peak_memory"))
        row(name, f"{run['seconds']:.0f}", time, *memory, size)
