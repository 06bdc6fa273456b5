"""A call that was written for tclean, put in our own terms."""

import logging
from collections.abc import Iterable
from typing import Any

import numpy as np

from muffin_task.casa.parameters import CONTINUUM_MODES, LINE_MODES, Values, listed
from muffin_task.errors import InputError

logger = logging.getLogger(__name__)

STEERING = (
    "smallscalebias", "fusedthreshold", "largestscale", "cycleniter", "cyclefactor",
    "minpsffraction", "maxpsffraction", "interactive", "fullsummary", "usemask", "pbmask",
    "sidelobethreshold", "noisethreshold", "lownoisethreshold", "negativethreshold", "smoothfactor",
    "minbeamfrac", "cutthreshold", "growiterations", "dogrowprune", "minpercentchange", "verbose",
    "fastnoise", "calcres", "calcpsf", "psfcutoff",
)  # fmt: skip
_SHARED_WITH_MSMFS = ("scales", "gain", "nterms")
_OURS = ("muffin", "msmfs")
# Where they are not ours.
TCLEAN_DEFAULTS = {
    "imsize": [100],
    "cell": "1arcsec",
    "weighting": "natural",
    "robust": 0.5,
    "nterms": 2,
    "niter": 0,
}
_TCLEAN_NOISE = "1.0Jy"  # its default, which serves only the weighting briggsabs


class TcleanCall:
    def __init__(self, given: Values, defaults: Values) -> None:
        self._given, self._defaults, self._values = given, defaults, {**defaults, **given}
        if "deconvolver" in given:
            self._is_for_clean = given["deconvolver"] not in _OURS
        else:
            signs = {"specmode", *STEERING, *_SHARED_WITH_MSMFS}
            self._is_for_clean = bool(signs & given.keys()) or given.get("nmajor") == -1
        self._has_vis = bool(listed(self._values["vis"]))
        self.is_pasted = self._is_for_clean and self._has_vis

    def ours(self) -> dict[str, Any]:
        """The given values, without those that are passed over."""
        values, given = self._values, dict(self._given)
        self._refuse_what_is_not_offered()
        given["specmode"] = self._specmode()
        idle = [*STEERING, *_SHARED_WITH_MSMFS * (values["deconvolver"] != "msmfs")]
        if values["deconvolver"] == "mtmfs":
            idle.remove("nterms")
        if self._is_for_clean:
            logger.info("the call is taken as written for tclean; MUFFIN runs in CLEAN's place")
            idle += ["niter"] * (values["niter"] > 0)
            is_tcleans = np.array_equal(values["noise"], _TCLEAN_NOISE)
            idle += ["noise"] * (is_tcleans and values["weighting"] != "briggsabs")
        self._pass_over(given, idle, "they steer only CLEAN")
        if given["specmode"] in CONTINUUM_MODES:
            # A frame can serve only a given number of bands.
            lines = ["start", "width", "restfreq", "veltype", "interpolation"]
            lines += ["nchan", "outframe"] * (values["nchan"] in (-1, 1))
            self._pass_over(given, lines, "a continuum has no channels")
        if values["deconvolver"] != "mtmfs":
            self._pass_over(given, ["reffreq"], "there are no Taylor terms")
        if values["savemodel"] == "virtual":
            logger.warning("there is no virtual model, so MODEL_DATA is written")
        if self.is_pasted:
            self._warn_of_defaults()
        return given

    def _specmode(self) -> str:
        mode, has_terms = self._values["specmode"].lower(), self._values["deconvolver"] == "mtmfs"
        if mode not in ("", *CONTINUUM_MODES, *LINE_MODES):
            modes = ", ".join((*CONTINUUM_MODES, *LINE_MODES))
            raise InputError(f"specmode must be one of {modes}, not {mode!r}")
        if has_terms and mode in LINE_MODES:
            raise InputError(f"deconvolver 'mtmfs' gives a continuum, so specmode cannot be {mode}")
        return mode or "mfs" * self.is_pasted

    def _refuse_what_is_not_offered(self) -> None:
        if self._values["outlierfile"] and not self._has_vis:
            raise InputError("outlierfile needs vis, from which its sources are subtracted")
        if self._values["normtype"].lower() != "flatnoise":
            raise InputError("normtype must be 'flatnoise'; pbcor=True gives the true sky")

    def _pass_over(self, given: dict[str, Any], names: Iterable[str], reason: str) -> None:
        dropped = {name: given.pop(name) for name in names if name in given}
        if said := [
            f"{name}={value!r}"
            for name, value in dropped.items()
            if listed(value) and (name == "niter" or repr(value) != repr(self._defaults[name]))
        ]:
            logger.info("passed over, since %s: %s", reason, ", ".join(said))

    def _warn_of_defaults(self) -> None:
        values = self._values
        applies = {
            "robust": values["weighting"].startswith("briggs"),
            "nterms": values["deconvolver"] == "mtmfs",
        }
        if differing := [
            f"{name}={values[name]!r} (tclean: {theirs!r})"
            for name, theirs in TCLEAN_DEFAULTS.items()
            if name not in self._given and applies.get(name, True)
        ]:
            logger.warning("these defaults are not tclean's: %s", ", ".join(differing))
