"""Making ``algorithm="muffin"`` work in RASCIL's own functions and workflows."""

import importlib
import importlib.util
import inspect
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from muffin_task.errors import InputError
from muffin_task.options.kinds import MASK_KEYWORDS
from muffin_task.rascil import deconvolution
from muffin_task.rascil.images import Image, is_image, like, read_mask

Function = Callable[..., Any]
Place = tuple[str, str]  # a module and a name in it

_WORKFLOWS = "rascil.workflows.rsexecute.imaging.imaging_rsexecute"
_LIBRARIES = (
    "ska_sdp_func_python.image.deconvolution",
    "rascil.processing_components.image.deconvolution",
)
_WORKFLOW_PARAMETERS = "dirty_list psf_list model_imagelist sensitivity_list prefix mask kwargs"
_PARAMETERS = {
    "deconvolve_cube": "dirty psf sensitivity prefix kwargs",
    "deconvolve_list": "dirty_list psf_list sensitivity_list prefix kwargs",
    "deconvolve_list_rsexecute_workflow": _WORKFLOW_PARAMETERS,
    "deconvolve_list_singlefacet_rsexecute_workflow": _WORKFLOW_PARAMETERS,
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
    previous = next((dict(hook.defaults) for *_, hook in _references(_Hook)), None)
    uninstall()
    _originals.update(originals)
    hooks = {id(function): _Hook(place, defaults) for place, function in originals.items()}
    for namespace, name, function in _references(type(install)):
        if id(function) in hooks:
            namespace[name] = hooks[id(function)]
    return Installation(previous)


def uninstall() -> None:
    for namespace, name, hook in _references(_Hook):
        namespace[name] = _original(hook.place)
    _originals.clear()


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
        places += [(_WORKFLOWS, name) for name in names[2:]]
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
    """RASCIL drops ``mask`` when there is one facet, and cuts up only that when there are more."""
    workflows = importlib.import_module(_WORKFLOWS)
    ours = kwargs.get("muffin_mask")
    if kwargs.get("deconvolve_facets", 1) == 1:
        kwargs["msk"] = mask
    elif ours is not None and not (isinstance(ours, str) and ours.strip().lower() in MASK_KEYWORDS):
        mask = workflows.rsexecute.execute(_mask_image, nout=1)(
            model_imagelist[0], kwargs.pop("muffin_mask")
        )
    original = _original((_WORKFLOWS, "deconvolve_list_rsexecute_workflow"))
    return original(dirty_list, psf_list, model_imagelist, sensitivity_list, prefix, mask, **kwargs)


def _single_facet_workflow(
    dirty_list: Any,
    psf_list: Any,
    model_imagelist: Any,
    sensitivity_list: Any = None,
    prefix: str = "",
    mask: Any = None,
    **kwargs: Any,
) -> Any:
    """Only here is the current model in sight."""
    rsexecute = importlib.import_module(_WORKFLOWS).rsexecute
    task = rsexecute.execute(deconvolution.update_model, nout=len(dirty_list))
    return task(
        dirty_list, psf_list, model_imagelist, sensitivity_list, prefix, mask=mask, **kwargs
    )


def _mask_image(template: Image, mask: Any) -> Image:
    """The pixels that the mask allows in any plane."""
    if not is_image(mask) and not np.ndim(mask):
        mask = read_mask(mask, [template])
    values = np.nan_to_num(mask["pixels"].data if is_image(mask) else mask)
    bands, polarisations, *shape = template["pixels"].shape
    if list(values.shape[-2:]) != shape:
        raise InputError(
            f"muffin_mask has shape {values.shape}, but the image has {tuple(shape)} pixels"
        )
    allowed = np.broadcast_to(values.reshape(-1, *shape).any(axis=0), (bands, *shape))
    return like([template], [allowed] * polarisations)[0]


_REPLACEMENTS: dict[str, Function] = {
    "deconvolve_cube": deconvolution.deconvolve_cube,
    "deconvolve_list": deconvolution.deconvolve_list,
    "deconvolve_list_rsexecute_workflow": _workflow,
    "deconvolve_list_singlefacet_rsexecute_workflow": _single_facet_workflow,
}
