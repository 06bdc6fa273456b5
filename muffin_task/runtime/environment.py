"""Whether a launcher such as mpiexec or srun started this process, and joining its ranks."""

import os
from contextlib import suppress
from typing import Any, NamedTuple

import psutil

from muffin_task.errors import InputError

INSTALL_HINT = "install the 'mpi' extra, and also 'mpich' where the machine has no MPI library"


class Launch(NamedTuple):
    rank: int = 0
    size: int = 1
    is_size_known: bool = True  # or else `size` is the least that it can be


def launched_as() -> Launch:
    """This process's rank and the number of ranks, found without starting MPI."""
    # An mpiexec comes first, since its ranks also inherit the variables of a Slurm job.
    for prefix in ("OMPI_COMM_WORLD", "MV2_COMM_WORLD"):
        if launch := _read(f"{prefix}_RANK", f"{prefix}_SIZE"):
            return launch
    # With -pmi-port, MPICH tells only how many ranks are on this machine.
    if "PMI_PORT" in os.environ and (rank := os.environ.get("PMI_ID", "")).isdecimal():
        local = _read("PMI_ID", "MPI_LOCALNRANKS") or Launch()
        return Launch(int(rank), max(local.size, int(rank) + 1), is_size_known=False)
    if "MPI_LOCALNRANKS" not in os.environ and _is_in_slurm_shell():
        return Launch()
    return (
        _read("PMI_RANK", "PMI_SIZE") or _read("SLURM_PROCID", "SLURM_STEP_NUM_TASKS") or Launch()
    )


def launched_world(wanted: int | None) -> Any:
    """The communicator of the launched ranks; None for a lone process, or if 1 is ``wanted``."""
    launch = launched_as()
    if launch == Launch() or wanted == 1:
        return None
    started = f"started as {launch.size}{'' if launch.is_size_known else ' or more'} ranks"
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"{started}, but mpi4py cannot be used ({cause}); {INSTALL_HINT}"
        ) from error
    size = MPI.COMM_WORLD.Get_size()
    if size < launch.size or (launch.is_size_known and size > launch.size):
        hint = "; srun needs --mpi=pmi2 or --mpi=pmix" if "SLURM_PROCID" in os.environ else ""
        raise InputError(
            f"{started}, but MPI sees {size}: the launcher does not belong to the library that "
            f"mpi4py uses, {MPI.get_vendor()[0]}{hint}"
        )
    return MPI.COMM_WORLD if size > 1 else None


def _read(rank_name: str, size_name: str) -> Launch | None:
    rank, size = os.environ.get(rank_name, ""), os.environ.get(size_name, "")
    return Launch(int(rank), int(size)) if rank.isdecimal() and size.isdecimal() else None


def _is_in_slurm_shell() -> bool:
    """Whether this was typed into ``srun --pty bash``, which is task 0 of a step of its own.

    The tasks of an srun typed there inherit SLURM_PTY_PORT too. Unlike the shell's commands they
    are children of slurmstepd or, behind a wrapper, have a rank for MPI and no terminal.
    """
    if "SLURM_PTY_PORT" not in os.environ or os.environ.get("SLURM_PROCID", "0") != "0":
        return False
    with suppress(psutil.Error):
        if psutil.Process(os.getppid()).name().startswith("slurmstepd"):
            return False
    return not {"PMI_RANK", "PMIX_RANK"} & os.environ.keys() or _has_terminal()


def _has_terminal() -> bool:
    try:
        os.close(os.open(os.ctermid(), os.O_RDONLY))
    except OSError:
        return False
    return True
