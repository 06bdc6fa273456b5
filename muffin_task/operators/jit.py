"""How kernels are compiled: on first use, without the GIL, and cached on disk where possible."""

import fcntl
import os
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numba

# Sums may be reordered so that they vectorise. NaN and infinity keep their meaning, because
# divergence is detected through them.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python or another kernel calls."""
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        # Neither the installation nor the user's cache folder is writable.
        return numba.njit(**_OPTIONS)(function)
    if (cache := getattr(compiled, "_cache", None)) is not None:
        cache.load_overload = partial(_load_if_whole, cache.load_overload)
        cache.save_overload = partial(
            _save_in_turn, cache.save_overload, cache.flush, cache.cache_path
        )
    return compiled


def _load_if_whole(load: Callable[..., Any], *signature: Any) -> Any:
    """A damaged or unreadable entry is compiled again. Unpickling may raise anything."""
    with suppress(Exception):
        return load(*signature)
    return None


def _save_in_turn(
    save: Callable[..., None], empty: Callable[[], None], folder: str, *overload: Any
) -> None:
    """Ranks that save at once can leave Numba's index pointing to another signature's code.

    A cache that cannot be written, as on a full disk, costs only time.
    """
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            with suppress(OSError):  # some network file systems have no locks
                fcntl.flock(descriptor, fcntl.LOCK_EX)
            try:
                save(*overload)
            except Exception:  # it reads the index first
                empty()
                save(*overload)
        finally:
            os.close(descriptor)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper into the kernels that call it.

    One that sums must be so. As a kernel it would be optimised again within its caller, and a run
    from the cache would take that copy, whose sums have another order.
    """
    return numba.njit(forceinline=True, **_OPTIONS)(function)
