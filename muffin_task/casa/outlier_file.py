"""tclean's ``outlierfile``. Only its places matter, since the sources there become components."""

import logging
from pathlib import Path

from muffin_task.errors import InputError

logger = logging.getLogger(__name__)


def read_places(name: str) -> list[str]:
    """The ``phasecenter`` of each field."""
    try:
        text = Path(name).expanduser().read_text(encoding="utf-8-sig", errors="replace")
    except OSError as error:
        raise InputError(f"cannot read the outlierfile {name}: {error.strerror}") from error
    fields: list[dict[str, str]] = []
    for number, line in enumerate(text.splitlines(), 1):
        if not (line := line.partition("#")[0].strip()):
            continue
        key, sign, value = (part.strip() for part in line.partition("="))
        if not sign:
            raise InputError(f"line {number} of the outlierfile {name} is not NAME=VALUE: {line!r}")
        if not fields or key in fields[-1]:
            fields.append({})
        fields[-1][key] = value.strip("'\"")
    for number, field in enumerate(fields, 1):
        if not field.get("phasecenter"):
            label = field.get("imagename", number)
            raise InputError(f"field {label} of the outlierfile {name} has no phasecenter")
    logger.info("the outlier fields get no images; their sources join the list of components")
    return [field["phasecenter"] for field in fields]
