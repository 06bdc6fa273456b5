"""How a run tells its caller that it is getting on."""

from collections.abc import Callable

# Called with the stage ("survey", "tuning" or "solving") and the iterations done in it or before.
Progress = Callable[[str, int], None]


def ignore_progress(stage: str, iterations: int) -> None:
    """Progress that nobody watches."""
