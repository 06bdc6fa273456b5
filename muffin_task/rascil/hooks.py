"""Making ``algorithm="muffin"`` work in RASCIL's own functions and workflows."""

import importlib
import importlib.util
import inspect
import sys
from collections.abc import Callable
from typing import Any

from muffin_task.errors import InputError
from muffin_task.rascil import deconvolution

Function = Callable[..., Any]
Place = tuple[str, str]  # a module and a name in it

_WORKFLOWS = "rascil.workflows.rsexecute.imaging.imaging_rsexecute"
_LIBRARIES = (
    "ska_sdp_func_python.image.deconvolution",
    "rascil.processing_components.image.deconvolution",
)
_LINE_PIPELINE = "ska_sdp_spectral_line_imaging"
_WORKFLOW_PARAMETERS = "dirty_list psf_list model_imagelist sensitivity_list prefix mask kwargs"
_PARAMETERS = {
    "deconvolve_cube": "dirty psf sensitivity prefix kwargs",
    "deconvolve_list": "dirty_list psf_list sensitivity_list prefix kwargs",
    "deconvolve_list_rsexecute_workflow": _WORKFLOW_PARAMETERS,
    "deconvolve_list_singlefacet_rsexecute_workflow": _WORKFLOW_PARAMETERS,
    "deconvolve": "dirty psf use_radler kwargs",
}

_originals: dict[Place, Function] = {}


class _Hook:
    """It pickles as its place, so a Dask worker needs only to have this package."""

    def __init__(self, place: Place, defaults: dict[str, Any]) -> None:
        self.place, self.defaults, self.__name__ = place, defaults, place[1]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        algorithm = kwargs.get("algorithm")
        if not (isinstance(algorithm, str) and algorithm == "muffin"):
            return _original(self.place)(*args, **kwargs)
        kwargs = self.defaults | kwargs
        deconvolution.our_options(kwargs)  # a misspelling should fail before a graph is run
        return _REPLACEMENTS[self.place[1]](*args, **kwargs)


class Installation:
    """Leaving its ``with`` block restores what was in force before."""

    def __init__(self, previous: dict[str, Any] | None) -> None:
        self._previous = previous

    def __enter__(self) -> "Installation":
        return self

    def __exit__(self, *exception: object) -> None:
        uninstall()
        if self._previous is not None:
            install(**self._previous)


def install(**defaults: Any) -> Installation:
    """Hook RASCIL, also where its functions have been imported already.

    ``defaults`` are ``muffin_*`` keywords for every call that does not give them itself.
    """
    deconvolution.our_options(defaults)
    for name in (name for name in defaults if not name.startswith(deconvolution.PREFIX)):
        raise InputError(f"install takes only muffin_* keywords, not {name}")
    originals = _find_functions()
    algorithms = _line_pipelines_algorithms()
    previous = next((dict(hook.defaults) for *_, hook in _references(_Hook)), None)
    uninstall()
    _originals.update(originals)
    algorithms.append("muffin")
    hooks = {id(function): _Hook(place, defaults) for place, function in originals.items()}
    for namespace, name, function in _references(type(install)):
        if id(function) in hooks:
            namespace[name] = hooks[id(function)]
    return Installation(previous)


def uninstall() -> None:
    for namespace, name, hook in _references(_Hook):
        namespace[name] = _original(hook.place)
    _originals.clear()
    if "muffin" in (algorithms := _line_pipelines_algorithms()):
        algorithms.remove("muffin")


def _original(place: Place) -> Function:
    return _originals.get(place) or getattr(importlib.import_module(place[0]), place[1])


def _references(kind: type) -> list[tuple[dict[str, Any], str, Any]]:
    """Every global of that type in every loaded module."""
    spaces = [vars(m) for m in list(sys.modules.values()) if issubclass(type(m), type(sys))]
    return [(space, k, v) for space in spaces for k, v in list(space.items()) if type(v) is kind]


def _find_functions() -> dict[Place, Function]:
    has_rascil, has_split = (_is_installed(name) for name in ("rascil", "ska_sdp_func_python"))
    if not (has_rascil or has_split):
        raise InputError(
            "neither rascil nor ska_sdp_func_python is installed; SKAO's package index has them"
        )
    names = list(_PARAMETERS)
    places = [(_LIBRARIES[0], name) for name in names[:2] if has_split]
    if has_rascil:
        # Later versions of RASCIL leave these two to the split library.
        if not has_split or _has_function(_LIBRARIES[1], names[0]):
            places += [(_LIBRARIES[1], name) for name in names[:2]]
        places += [(_WORKFLOWS, name) for name in names[2:4]]
    if _is_installed(_LINE_PIPELINE):
        places.append((f"{_LINE_PIPELINE}.data_procs.deconvolution", "deconvolve"))
    return {place: _checked(place) for place in places}


def _is_installed(package: str) -> bool:
    return package in sys.modules or importlib.util.find_spec(package) is not None


def _has_function(module: str, name: str) -> bool:
    try:
        return hasattr(importlib.import_module(module), name)
    except ImportError:
        return False


def _checked(place: Place) -> Function:
    unknown = "this version of RASCIL is unknown to muffin_task"
    try:
        function = _original(place)
    except (ImportError, AttributeError) as error:
        raise InputError(f"{unknown}, or cannot be imported: {error}") from error
    found, expected = list(inspect.signature(function).parameters), _PARAMETERS[place[1]].split()
    if found != expected:
        raise InputError(
            f"{unknown}: {place[1]} takes ({', '.join(found)}), not ({', '.join(expected)})"
        )
    return function


def _workflow(
    dirty_list: Any,
    psf_list: Any,
    model_imagelist: Any,
    sensitivity_list: Any = None,
    prefix: str = "",
    mask: Any = None,
    **kwargs: Any,
) -> Any:
    """Only here is the current model in sight.

    The image is not cut into facets, each of which would take the others' sidelobes for sky.
    """
    rsexecute = importlib.import_module(_WORKFLOWS).rsexecute
    task = rsexecute.execute(deconvolution.update_model, nout=len(dirty_list))
    return task(
        dirty_list, psf_list, model_imagelist, sensitivity_list, prefix, mask=mask, **kwargs
    )


def _in_line_pipeline(dirty: Any, psf: Any, use_radler: bool = False, **kwargs: Any) -> Any:
    """That pipeline sets ``use_radler`` by default."""
    return deconvolution.deconvolve_cube(dirty, psf, **kwargs)


def _line_pipelines_algorithms() -> list[str]:
    """Those that its configuration admits, once that has been imported."""
    if (module := sys.modules.get(f"{_LINE_PIPELINE}.stages.imaging")) is None:
        return []
    try:
        stage = module.imaging_stage._Stage__config._config_params
        return stage["deconvolution_params"]._config_params["algorithm"].allowed_values
    except (AttributeError, KeyError) as error:
        raise InputError(f"this version of {_LINE_PIPELINE} is unknown to muffin_task") from error


_REPLACEMENTS: dict[str, Function] = {
    "deconvolve": _in_line_pipeline,
    "deconvolve_cube": deconvolution.deconvolve_cube,
    "deconvolve_list": deconvolution.deconvolve_list,
    "deconvolve_list_rsexecute_workflow": _workflow,
    "deconvolve_list_singlefacet_rsexecute_workflow": _workflow,
}
