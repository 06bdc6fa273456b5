"""The ``muffin`` command. Heavy imports wait until a subcommand runs."""

import sys
import time
from itertools import pairwise
from typing import Any

import click

from muffin_task.cli import compare, deconvolve, demo, image, rascil_imager, simulate, unmix
from muffin_task.errors import Interrupted, MuffinError
from muffin_task.runtime.environment import launched_as
from muffin_task.version import __version__

_ROOT_HEAD_START = 1  # seconds; a launcher may kill all ranks once one has failed


class _Group(click.Group):
    def main(self, *args: Any, **options: Any) -> Any:
        """Under a launcher all ranks meet the same error, and only the root reports it."""
        if launched_as()[0] == 0:
            return super().main(*args, **options)
        options["standalone_mode"] = False
        try:
            return super().main(*args, **options)
        except Exception as error:
            if _runs_alone(sys.argv):
                click.echo(f"Error: {error}", err=True)
            time.sleep(_ROOT_HEAD_START)
            sys.exit(getattr(error, "exit_code", 1))

    def invoke(self, context: click.Context) -> Any:
        try:
            return super().invoke(context)
        except MuffinError as error:
            raise click.ClickException(str(error)) from error
        except Interrupted as error:
            if launched_as()[0] == 0 or _runs_alone(sys.argv):
                click.echo(f"Interrupted: {error}", err=True)
            sys.exit(128 + error.signal)
        except MemoryError as error:
            raise click.ClickException(f"out of memory. {error}".strip()) from error


def _runs_alone(arguments: list[str]) -> bool:
    return "--ranks=1" in arguments or ("--ranks", "1") in pairwise(arguments)


@click.group(
    cls=_Group, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.version_option(__version__, prog_name="muffin")
@click.pass_context
def main(context: click.Context) -> None:
    """MUFFIN: wideband deconvolution of radio interferometric cubes."""
    is_parallel = context.invoked_subcommand in ("deconvolve", "image")
    if launched_as()[1] > 1 and not is_parallel and not _runs_alone(sys.argv):
        raise click.ClickException("only deconvolve and image run under an MPI launcher")


for command in (
    compare.compare,
    deconvolve.deconvolve,
    demo.demo,
    image.image,
    rascil_imager.rascil_imager,
    simulate.simulate,
    unmix.unmix,
):
    main.add_command(command)
