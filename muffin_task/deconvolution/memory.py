"""Refusing, before any work, a cube that would not fit in memory."""

from collections.abc import Callable

from muffin_task.errors import InputError
from muffin_task.options.settings import Settings
from muffin_task.runtime.memory import available_memory
from muffin_task.runtime.ranks import Ranks
from muffin_task.runtime.share import Share

# From the shapes of the cube and the PSF, the settings, and a rank's bands and threads: its peak in
# bytes, beyond its dirty cube and PSF.
Estimate = Callable[[tuple[int, ...], tuple[int, ...], Settings, int, int], float]


def needed_memory(
    estimate: Estimate,
    shape: tuple[int, ...],
    psf_shape: tuple[int, ...],
    settings: Settings,
    share: Share,
) -> float:
    threads = share.ranks.threads(settings.threads)
    return estimate((share.bands, *shape[1:]), psf_shape, settings, len(share.own), threads)


class Room:
    """The memory that is free for a rank now, which has to hold all that it goes on to do."""

    def __init__(self, ranks: Ranks) -> None:
        self._ranks = ranks
        self.available = available_memory(len(ranks.neighbours) if ranks.size > 1 else 1)

    def require(self, needed: float, what: str, advice: str) -> None:
        if needed > self.available:
            where = f" on each of {self._ranks.size} ranks" if self._ranks.size > 1 else ""
            raise InputError(
                f"{what} needs about {needed / 1e9:,.1f} GB of memory{where}, and "
                f"{self.available / 1e9:,.1f} GB is available; {advice}, or more machines"
            )


def check_memory(needed: float, shape: tuple[int, ...], share: Share) -> Room:
    what, room = f"a cube of {' × '.join(map(str, (share.bands, *shape[1:])))}", Room(share.ranks)
    room.require(needed, what, "use fewer bands, pixels or bases")
    return room
