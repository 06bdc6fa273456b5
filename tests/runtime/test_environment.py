"""Telling a launch from a lone process, by the variables that launchers and Slurm set."""

import os

import pytest

from muffin_task.runtime import environment
from muffin_task.runtime.environment import Launch, launched_as

STEP = {"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "4"}
SHELL = STEP | {"SLURM_PTY_PORT": "40000"}
PMI = {"PMI_RANK": "0", "PMI_SIZE": "4"}
PORT = {"PMI_PORT": "node:1", "MPI_LOCALNRANKS": "1"}


@pytest.mark.parametrize(
    ("variables", "parent", "has_terminal", "expected"),
    [
        ({"SLURM_PROCID": "0", "SLURM_NTASKS": "4"}, "bash", False, Launch()),  # sbatch
        (STEP, "bash", False, Launch(0, 4)),
        (SHELL, "bash", False, Launch()),
        (SHELL | PMI, "bash", True, Launch()),
        # An srun or mpiexec typed into the shell
        (SHELL, "slurmstepd", False, Launch(0, 4)),
        (SHELL | {"PMIX_RANK": "0"}, "apptainer", False, Launch(0, 4)),
        (SHELL | {"SLURM_PROCID": "2"}, "bash", False, Launch(2, 4)),
        (SHELL | PMI | {"MPI_LOCALNRANKS": "4"}, "hydra", True, Launch(0, 4)),
        (
            SHELL | PMI | {"OMPI_COMM_WORLD_RANK": "1", "OMPI_COMM_WORLD_SIZE": "2"},
            "prted",
            True,
            Launch(1, 2),
        ),
        # mpiexec -pmi-port, with one rank on each machine
        (STEP | PORT | {"PMI_ID": "0"}, "hydra", False, Launch(0, 1, is_size_known=False)),
        (PORT | {"PMI_ID": "2"}, "hydra", False, Launch(2, 3, is_size_known=False)),
    ],
)
def test_launch(monkeypatch, variables, parent, has_terminal, expected):
    with monkeypatch.context() as patch:
        patch.setattr(os, "environ", dict(variables))
        patch.setattr(environment.psutil.Process, "name", lambda _: parent)
        patch.setattr(environment, "_has_terminal", lambda: has_terminal)
        found = launched_as()
    assert found == expected
