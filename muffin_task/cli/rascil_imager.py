"""``muffin rascil-imager``"""

import importlib
import os
from argparse import Namespace
from dataclasses import fields

import click

from muffin_task.errors import InputError
from muffin_task.options.kinds import SWITCH
from muffin_task.options.settings import Settings


@click.command(
    "rascil-imager", context_settings={"ignore_unknown_options": True, "help_option_names": []}
)
@click.argument("arguments", nargs=-1, type=click.UNPROCESSED)
def rascil_imager(arguments: tuple[str, ...]) -> None:
    """Run RASCIL's imager with MUFFIN as its minor cycle.

    It takes RASCIL's options, and ours as --muffin_NAME.
    """
    from muffin_task.rascil import install
    from muffin_task.rascil.cluster import local_client
    from muffin_task.rascil.deconvolution import LEFT_OUT, PREFIX, our_options

    try:
        application = importlib.import_module("rascil.apps.rascil_imager")
    except ImportError as error:
        raise InputError(
            f"rascil-imager needs RASCIL, from SKAO's package index: {error}. It takes the options "
            "of RASCIL's imager, and those of 'muffin deconvolve' as --muffin_NAME"
        ) from error
    parser = application.cli_parser()
    parser.prog = "muffin rascil-imager"
    parser.set_defaults(clean_algorithm="muffin")
    group = parser.add_argument_group("MUFFIN, which is the default --clean_algorithm")
    for field in (field for field in fields(Settings) if field.name not in LEFT_OUT):
        name, kind = PREFIX + field.name, field.metadata["kind"]
        # RASCIL spells switches as True and False.
        form = (
            {"choices": ("True", "False")}
            if kind is SWITCH
            else {"metavar": kind.metavar.partition("[")[0]}
        )
        group.add_argument(
            f"--{name}", f"--{name.replace('_', '-')}", help=field.metadata["help"], **form
        )
    parsed = parser.parse_args(list(arguments))
    options = {
        name: {"True": True, "False": False}.get(value, value)
        for name, value in vars(parsed).items()
        if name.startswith(PREFIX) and value is not None
    }
    Settings(**our_options(options))
    if parsed.ingest_msname is None:
        raise click.UsageError("give the Measurement Set as --ingest_msname")
    if _needs_cluster(parsed):
        client = local_client(parsed.dask_nworkers, parsed.dask_nthreads, parsed.dask_memory)
        application.rsexecute.set_client(use_dask=True, client=client)
        parsed.dask_scheduler = "existing"
    with install(**options):
        application.imager(parsed)


def _needs_cluster(parsed: Namespace) -> bool:
    """Whether RASCIL would start one of its own, with a dashboard that is open to the network."""
    variables = "RASCIL_DASK_SCHEDULER", "RASCIL_DASK_SCHEDULER_FILE"
    addresses = parsed.dask_scheduler, parsed.dask_scheduler_file, *map(os.environ.get, variables)
    return parsed.use_dask == "True" and not any(addresses)
