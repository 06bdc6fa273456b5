"""A Dask cluster that no other machine can reach."""

from typing import Any

_LOOPBACK = "127.0.0.1"


def local_client(workers: int | None, threads: int | None = 1, memory: Any = "auto") -> Any:
    """Without addresses for its dashboards, an old Dask opens them on every interface."""
    from distributed import Client

    return Client(
        n_workers=workers,
        threads_per_worker=threads,
        memory_limit=memory,
        host=_LOOPBACK,
        dashboard_address=f"{_LOOPBACK}:0",
        worker_dashboard_address=f"{_LOOPBACK}:0",
    )
