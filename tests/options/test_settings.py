from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest

from muffin_task import InputError, Settings


def test_command_line_spellings_give_the_same_values():
    settings = Settings(
        mu="1e-3", niter="20", bases="DB1, dirac", noise="1,2.5", solver="Paper",
        precision=np.float64, mask=None,
    )  # fmt: skip
    assert (settings.mu, settings.niter, settings.noise) == (0.001, 20, (1, 2.5))
    assert (settings.bases, settings.solver) == (("db1", "dirac"), "paper")
    assert (settings.precision, settings.mask) == ("float64", "none")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("mu", -1), ("mu", np.nan), ("mu", True), ("gamma", "much"), ("gamma", [1, 2]),
        ("niter", 0), ("niter", 2.5), ("tol", None), ("niter", 10**400), ("tol", np.inf),
        ("solver", "slow"), ("boundary", 3), ("noise", 0), ("noise", [[1]]), ("noise", []),
        ("bases", "db9"), ("bases", ""), ("bases", []), ("bases", "db1,db1"), ("threads", 0),
        ("mask", np.ones(3)), ("mask", ""), ("positivity", "no"), ("start_model", "auto"),
        ("precision", "half"), ("precision", int), ("tuning_steps", "1"), ("seed", -1),
    ],
)  # fmt: skip
def test_an_invalid_value_is_refused_by_name(name, value):
    with pytest.raises(InputError, match=f"^{name} must be"):
        Settings(**{name: value})


@pytest.mark.parametrize(
    "options",
    [
        {"mu": 0, "start_mu": 1},
        {"gamma": 1, "start_gamma": 1},
        {"tuning_steps": (1, 1)},
        {"tau": 0.1},
        {"sigma": 10},
    ],
)
def test_an_option_that_would_be_ignored_is_refused(options):
    with pytest.raises(InputError, match=list(options)[-1]):
        Settings(**options)


def test_every_option_is_documented():
    page = (Path(__file__).parents[2] / "docs/options.md").read_text(encoding="utf-8")
    assert [option.name for option in fields(Settings) if f"| `{option.name}` |" not in page] == []
