"""The task object, with the methods that casashell's inp, go, default, tget and tput call."""

import inspect
import logging
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from muffin_task.casa.description import Description
from muffin_task.errors import InputError, MuffinError
from muffin_task.options.kinds import refuse_unknown

logger = logging.getLogger(__name__)


class MuffinTask:
    def __init__(self) -> None:
        self._description = description = Description()
        self.__name__, self.__doc__ = description.name, description.help()
        self._info_group_, self._info_desc_ = description.category, description.summary
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        self.__signature__ = inspect.Signature(
            [inspect.Parameter(n, kind, default=d) for n, d in description.defaults.items()]
        )

    def __call__(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """Without arguments, as from ``go``, the parameters are the shell's variables."""
        from muffin_task.casa.running import run_task
        from muffin_task.casa.tclean_calls import TcleanCall

        description = self._description
        with _logging_to_casa(self.__name__):
            refuse_unknown(kwargs, description.parameters)
            given = self.__signature__.bind(*args, **kwargs).arguments
            if not given:
                shown = {p.name for _, p in description.visible(self._variables())}
                given = {name: value for name, value in _namespace().items() if name in shown}
            given = {name: value for name, value in given.items() if value is not None}
            try:
                call = TcleanCall(description.checked(given), description.defaults)
                given = call.ours()
            finally:
                if _shell() is not None:
                    self._save_last(description.defaults | given)
            active = self._active(description.defaults | given, call.is_pasted)
            logger.info("%s(%s)", self.__name__, ", ".join(f"{k}={v!r}" for k, v in active.items()))
            return run_task(description.defaults | active)

    def inp(self) -> None:
        variables = self._variables()
        print(f"# {self.__name__} -- {self._description.summary}")
        for depth, parameter in self._description.visible(variables):
            name, value, note = (
                "   " * depth + parameter.name,
                variables[parameter.name],
                parameter.summary,
            )
            try:
                parameter.check(value)
            except InputError as error:
                note = f"ERROR: {error}"
            print(f"{name:<24}= {value!r:<20} # {note}")

    def set_global_defaults(self) -> None:
        for name in self._description.parameters:
            _namespace().pop(name, None)

    def tget(self, savefile: str | None = None) -> None:
        from muffin_task.casa.last_file import read_last

        values = read_last(Path(savefile or f"{self.__name__}.last"))
        refuse_unknown(values, self._description.parameters)
        self.set_global_defaults()
        _namespace().update(values)

    def tput(self, outfile: str | None = None) -> None:
        from muffin_task.casa.last_file import write_last

        write_last(Path(outfile or f"{self.__name__}.last"), self._variables())

    def _variables(self) -> dict[str, Any]:
        return {
            name: _namespace().get(name, default)
            for name, default in self._description.defaults.items()
        }

    def _save_last(self, values: Mapping[str, Any]) -> None:
        from muffin_task.casa.last_file import write_last

        try:
            write_last(Path(f"{self.__name__}.last"), values)
        except InputError as error:
            logger.warning("%s", error)

    def _active(self, values: Mapping[str, Any], is_pasted: bool) -> dict[str, Any]:
        """The values that apply. Another that is set is a mistake, except that tclean allows it."""
        parameters = self._description.parameters
        active = {p.name: values[p.name] for _, p in self._description.visible(values)}
        for name, value in values.items():
            if name not in active and repr(value) != repr(parameters[name].default):
                message = f"{name} has no effect with these values of the other parameters"
                if not is_pasted:
                    raise InputError(message)
                logger.info("%s", message)
        return active


def _shell() -> dict[str, Any] | None:
    """casashell's variables, if the call comes from it."""
    frame = inspect.currentframe()
    while frame is not None:
        if "__casashell_state__" in frame.f_globals:
            return frame.f_globals
        frame = frame.f_back
    return None


def _namespace() -> dict[str, Any]:
    return _shell() or vars(sys.modules["__main__"])


class _CasaLog(logging.Handler):
    def __init__(self, casalog: Any, origin: str) -> None:
        super().__init__()
        self._casalog, self._origin = casalog, origin

    def emit(self, record: logging.LogRecord) -> None:
        priority = {logging.ERROR: "SEVERE", logging.WARNING: "WARN"}.get(record.levelno, "INFO")
        self._casalog.post(record.getMessage(), priority, self._origin)


@contextmanager
def _logging_to_casa(origin: str) -> Iterator[None]:
    """Only where CASA is running already: importing it takes seconds and opens a log file."""
    casalog = getattr(sys.modules.get("casatasks"), "casalog", None)
    if casalog is None:
        yield
        return
    package, handler = logging.getLogger("muffin_task"), _CasaLog(casalog, origin)
    level = package.level
    package.addHandler(handler)
    package.setLevel(min(package.getEffectiveLevel(), logging.INFO))
    casalog.origin(origin)
    try:
        yield
    except MuffinError as error:
        logger.error("%s", error)
        raise
    finally:
        package.removeHandler(handler)
        package.setLevel(level)
