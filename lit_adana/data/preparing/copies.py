"""Knowing the copies of validation documents, in memory that grows with the validation set alone."""

import hashlib
from collections.abc import Iterable, Iterator

import numpy as np

_TELLING = 4096  # tokens
_SCANNED = 1 << 22


def documents_in(shards: Iterable[np.ndarray], end_of_text: int) -> Iterator[np.ndarray]:
    """Each with its end, but for a last one that has none."""
    begun: list[np.ndarray] = []
    for ids in shards:
        for start in range(0, len(ids), _SCANNED):
            stretch = np.array(ids[start : start + _SCANNED])
            *ended, rest = np.split(stretch, np.flatnonzero(stretch == end_of_text) + 1)
            for last_part in ended:
                yield np.concatenate([*begun, last_part]) if begun else last_part
                begun = []
            begun += [rest] if len(rest) else []
    if begun:
        yield np.concatenate(begun)


class HeldOut:
    """`shards` have the validation set so far."""

    def __init__(self, shards: Iterable[np.ndarray], end_of_text: int) -> None:
        self._end_of_text = end_of_text
        self._wholes: set[bytes] = set()
        self._beginnings: set[bytes] = set()
        for ids in documents_in(shards, end_of_text):
            self.add(ids)

    def add(self, ids: np.ndarray) -> None:
        self._wholes.add(self._digest(ids))
        if len(ids) > _TELLING:
            self._beginnings.add(self._digest(ids, _TELLING))

    def has(self, ids: np.ndarray, *, is_whole: bool = True) -> bool:
        """A document that comes in pieces is known by the beginning of its first."""
        return self._digest(ids) in self._wholes if is_whole else self._digest(ids, _TELLING) in self._beginnings

    def _digest(self, ids: np.ndarray, length: int | None = None) -> bytes:
        """Rows of ids have the end of a text before them, or after."""
        start, stop = int(ids[0] == self._end_of_text), len(ids) - int(ids[-1] == self._end_of_text)
        return hashlib.sha256(ids[start:stop][:length].tobytes()).digest()[:16]
