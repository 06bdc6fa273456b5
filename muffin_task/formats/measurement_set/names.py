"""Lists, numbers and names as CASA's selections write them."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase

from muffin_task.errors import InputError

_RUN = re.compile(r"(\d{1,9})(?:\s*~\s*(\d{1,9}))?")
_BOUND = re.compile(r"([<>])(=?)\s*(\d{1,9})")
_ALL = range(2**31)
# What holds marks that part nothing. A quote or a slash opens only at the start of a word.
_ENCLOSED = r"""(?<![^\s,;&@(!^])(?:"[^"]*"|'[^']*'|/[^/]*/)|\[[^\]]*\]|\{[^}]*\}|\([^)]*\)"""


def split(text: str, marks: str = ",") -> list[str]:
    """At any of those marks, outside quotes and brackets. Empty items are kept."""
    items = []
    start = 0
    for match in re.finditer(f"{_ENCLOSED}|([{marks}])", text):
        if match[1]:
            items.append(text[start : match.start()].strip())
            start = match.end()
    return [*items, text[start:].strip()]


def items_of(text: str, marks: str = ",") -> list[str]:
    return [item for item in split(text, marks) if item] or [text]


def run_of(text: str) -> range:
    """Such as 3, 2~5, >=4 or >1&<4. Empty if the text is none of these."""
    text = text.strip()
    if text == "*":
        return _ALL
    if match := _RUN.fullmatch(text):
        return range(int(match[1]), int(match[2] or match[1]) + 1)
    start, stop = _ALL.start, _ALL.stop
    for part in re.split(r"&+", text):
        if not (bound := _BOUND.fullmatch(part.strip())):
            return range(0)
        if bound[1] == ">":
            start = max(start, int(bound[3]) + (not bound[2]))
        else:
            stop = min(stop, int(bound[3]) + bool(bound[2]))
    return range(start, stop)


def matching(word: str, names: Sequence[str]) -> list[int]:
    """The places of a name, a pattern or a /regular expression/, which may be in quotes.

    Only if nothing has that spelling does another case count.
    """
    if exact := [number for number, name in enumerate(names) if name == word]:
        return exact
    if is_regex(word):
        expression = compiled(word[1:-1])
        return [number for number, name in enumerate(names) if expression.fullmatch(name)]
    if len(word) > 1 and word[0] == word[-1] and word[0] in "\"'":
        return matching(word[1:-1], names)
    for fold in (str, str.upper):
        patterns = _alternatives(fold(word).replace("[^", "[!"))
        found = [
            number
            for number, name in enumerate(names)
            if any(fnmatchcase(fold(name), pattern) for pattern in patterns)
        ]
        if found:
            return found
    return []


def is_regex(word: str) -> bool:
    return len(word) > 1 and word[0] == word[-1] == "/"


def compiled(expression: str) -> re.Pattern[str]:
    try:
        return re.compile(expression)
    except (re.error, RecursionError, OverflowError) as error:
        raise InputError(f"/{expression}/ is no regular expression: {error}") from None


def _alternatives(pattern: str) -> list[str]:
    """Of the first {a,b} in it."""
    if not (match := re.search(r"\{([^{}]*)\}", pattern)):
        return [pattern]
    before, after = pattern[: match.start()], pattern[match.end() :]
    return [before + choice + after for choice in match[1].split(",")]
