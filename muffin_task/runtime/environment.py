"""Whether a launcher such as mpiexec or srun started this process, and joining its ranks."""

import os
from typing import Any

from muffin_task.errors import InputError

# Rank and size, as MPICH and its kin, Open MPI, MVAPICH and Slurm give them.
_VARIABLES = (
    ("PMI_RANK", "PMI_SIZE"),
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)
INSTALL_HINT = "install the 'mpi' extra, and also 'mpich' where the machine has no MPI library"


def launched_as() -> tuple[int, int]:
    """This process's rank and the number of ranks, found without starting MPI."""
    for names in _VARIABLES:
        rank, size = (os.environ.get(name, "") for name in names)
        if rank.isdecimal() and size.isdecimal():
            return int(rank), int(size)
    return 0, 1


def launched_world(wanted: int | None) -> Any:
    """The communicator of the launched ranks; None for a lone process, or if 1 is ``wanted``."""
    size = launched_as()[1]
    if size == 1 or wanted == 1:
        return None
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"started as {size} ranks, but mpi4py cannot be used ({cause}); {INSTALL_HINT}"
        ) from error
    if MPI.COMM_WORLD.Get_size() != size:
        raise InputError(
            f"started as {size} ranks, but MPI sees {MPI.COMM_WORLD.Get_size()}: the launcher does "
            f"not belong to the library that mpi4py uses, {MPI.get_vendor()[0]}"
        )
    return MPI.COMM_WORLD
