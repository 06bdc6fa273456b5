"""Baselines by their antennas, their pads or their lengths, in CASA's notation."""

import re
from collections.abc import Callable

import numpy as np

from muffin_task.errors import InputError
from muffin_task.formats.measurement_set.names import (
    compiled,
    is_regex,
    items_of,
    matching,
    run_of,
    split,
)
from muffin_task.formats.measurement_set.selection import METRES, interval
from muffin_task.formats.measurement_set.subtables import Subtables

_FORM = "antenna must be like ea01,ea02, ea01&ea02, [CR]S*&, !ea05, @W* or <500m"


class Baselines:
    """Matrices have a last row and column for antennas that the table does not list."""

    def __init__(self, text: str, subtables: Subtables) -> None:
        self._names = [str(name) for name in subtables.column("ANTENNA", "NAME")]
        self._pads = [str(pad) for pad in subtables.column("ANTENNA", "STATION")]
        self._positions = subtables.positions()
        self._size = len(self._names) + 1
        self._named: dict[str, np.ndarray] = {}  # the baselines of each word
        parts = items_of(text, ";")
        self._taken = np.full((self._size, self._size), parts[0].startswith("!"))
        # Each part adds to those before it, or takes from them.
        for part in parts:
            chosen = self._of_part(part.removeprefix("!").strip())
            self._taken = self._taken & ~chosen if part.startswith("!") else self._taken | chosen

    @property
    def words(self) -> list[str]:
        return list(self._named)

    def takes(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return self._taken[self._rows(first), self._rows(second)]

    def words_among(self, first: np.ndarray, second: np.ndarray) -> list[str]:
        """Those that name any of these baselines, or one of their antennas."""
        present = np.zeros_like(self._taken)
        present[self._rows(first), self._rows(second)] = True
        return [word for word, named in self._named.items() if (named & present).any()]

    def _rows(self, antennas: np.ndarray) -> np.ndarray:
        return np.where((antennas >= 0) & (antennas < self._size), antennas, -1)

    def _of_part(self, text: str) -> np.ndarray:
        """A has every baseline of A, A&B those between two lists, and A& those within one."""
        words = items_of(text)
        for kind in (self._by_length, self._by_both_names):
            found = {word: each for word in words if (each := kind(word)) is not None}
            if found.keys() == set(words):
                self._named |= found
                return np.logical_or.reduce(list(found.values()))
        left, *right = split(text, "&")
        if len(right) > 3 or any(right[:-1]) or (len(right) == 3 and right[-1]) or not left:
            raise InputError(f"{_FORM}, not {text!r}")
        ones = self._of_list(left)
        if len(right) == 3:
            return np.diag(ones)
        others = np.ones_like(ones)
        if right:
            others = self._of_list(right[-1]) if right[-1] else ones
        return np.outer(ones, others) | np.outer(others, ones)

    def _by_length(self, word: str) -> np.ndarray | None:
        """Between the antennas themselves, not as projected."""
        is_antenna = word[:1].isdecimal() and (run_of(word) or word in self._names)
        if is_antenna or not (ends := interval(word.replace("=", ""), METRES)):
            return None
        lengths = np.linalg.norm(self._positions[:, None] - self._positions, axis=-1)
        return np.pad((ends[0] <= lengths) & (lengths <= ends[1]), (0, 1))

    def _by_both_names(self, word: str) -> np.ndarray | None:
        """A regular expression for NAME&NAME, which a ^ turns into its opposite."""
        bare = word.removeprefix("^")
        if not is_regex(bare) or "&" not in bare:
            return None
        expression = compiled(bare[1:-1].removeprefix("^"))
        found = np.zeros((self._size, self._size), bool)
        for one, first in enumerate(self._names):
            found[one, :-1] = [bool(expression.fullmatch(f"{first}&{n}")) for n in self._names]
        found |= found.T
        return ~found if "^" in word[:2] else found

    def _of_list(self, text: str) -> np.ndarray:
        """Which antennas it names. A word that starts with ! takes away from the others."""
        words = items_of(text)
        chosen = np.zeros(self._size, bool)
        for word in sorted(words, key=lambda word: word.startswith("!")):
            bare = word.removeprefix("!")
            antennas = self._of_word(bare)
            self._named[bare] = antennas[:, None] | antennas
            chosen = chosen | antennas if bare == word else chosen & ~antennas
        return chosen

    def _of_word(self, word: str) -> np.ndarray:
        """Such as ea01, ea*@W*, @W01 or (ea01,ea02)@(W01,W02)."""
        if word == "*":
            return np.ones(self._size, bool)
        antennas, *pads = [word] if word in self._names else split(word, "@")
        chosen = self._any_of(antennas or "*", self._numbers)
        for pad in pads:
            chosen &= self._any_of(pad, lambda name: matching(name, self._pads))
        return chosen

    def _any_of(self, text: str, find: Callable[[str], list[int]]) -> np.ndarray:
        chosen = np.zeros(self._size, bool)
        for word in items_of(re.sub(r"^\((.*)\)$", r"\1", text)):
            chosen[find(word)] = True
        return chosen

    def _numbers(self, word: str) -> list[int]:
        """A number is an antenna's name if one has it, and otherwise its row."""
        names = self._names
        if not (word[:1].isdecimal() and (run := run_of(word))):
            return matching(word, names) or matching(word, self._pads)
        by_name = {int(name): row for row, name in enumerate(names) if name.isdecimal()}
        named = [row for number, row in by_name.items() if number in run]
        return named + [row for row in range(len(names)) if row in run and row not in by_name]
