"""The ``muffin`` command. Heavy imports wait until a subcommand runs."""

from typing import Any

import click

from muffin_task.cli.deconvolve import deconvolve
from muffin_task.errors import MuffinError
from muffin_task.version import __version__


class _Group(click.Group):
    def invoke(self, context: click.Context) -> Any:
        try:
            return super().invoke(context)
        except MuffinError as error:
            raise click.ClickException(str(error)) from error
        except MemoryError as error:
            raise click.ClickException(f"out of memory. {error}".strip()) from error


@click.group(
    cls=_Group, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.version_option(__version__, prog_name="muffin")
def main() -> None:
    """MUFFIN: wideband deconvolution of radio interferometric cubes."""


main.add_command(deconvolve)
