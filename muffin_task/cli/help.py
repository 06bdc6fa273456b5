"""``--help`` with the options in groups, the commonest first."""

from collections.abc import Sequence
from typing import Any

import click

GROUPS = {
    "Which data": "field spw timerange scan antenna intent uvrange data_column",
    "The image": "imsize cell nchan weighting robust taper phasecenter stokes",
    "Faults of the data": "outlier_rejection outside_sources outside_at",
    "Self-calibration": "selfcal selfcal_interval save_corrected",
    "Line cubes": "lines restfreq outframe start width",
    "A single dish": "single_dish single_dish_weight",
    "What is written": (
        "overwrite beam alpha errors regions report mfs pb source_list save_mask save_model"
    ),
    "The deconvolution": (
        "mask positivity start_model threshold nsigma nmajor niter tol noise components"
    ),
    "Running": "threads ranks cache precision checkpoint checkpoint_every resume quiet help",
    "CLEAN, for comparison": "deconvolver nterms scales gain fractional_threshold",
    "The priors, and the paper's experiments": (
        "mu gamma bases reweighting tuning start_mu start_gamma tuning_steps seed noise_model "
        "boundary solver sigma tau truth"
    ),
}


class GroupedCommand(click.Command):
    def __init__(self, *args: Any, first: Sequence[str], **options: Any) -> None:
        """``first`` names the options that most people need."""
        super().__init__(*args, **options)
        self._first = first

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        options = (p for p in self.get_params(ctx) if isinstance(p, click.Option))
        records = {
            max(p.opts, key=len)[2:].replace("-", "_"): p.get_help_record(ctx) for p in options
        }
        groups = {"Most people need only these": self._first}
        groups |= {title: names.split() for title, names in GROUPS.items()}
        for title, names in (groups | {"Other options": list(records)}).items():
            if rows := [row for name in names if (row := records.pop(name, None))]:
                with formatter.section(title):
                    formatter.write_dl(rows, col_max=24)
