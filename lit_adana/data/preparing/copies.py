"""Knowing the copies of validation documents, in memory that grows with the validation set alone."""

import hashlib
import math
from collections.abc import Iterable, Iterator

import numpy as np

from lit_adana.data.shards import Shard

_TELLING = 4096  # tokens
_SCANNED = 1 << 20


def _documents_in(shards: Iterable[Shard], end_of_text: int, longest: float) -> Iterator[tuple[np.ndarray, bool]]:
    """Each with its end, and whether it is whole. One of over `longest` tokens may come in parts, which are not."""
    begun: list[np.ndarray] = []
    is_whole = True
    for shard in shards:
        for start in range(0, shard.tokens, _SCANNED):
            stretch = shard.read(start, min(_SCANNED, shard.tokens - start))
            *ended, rest = np.split(stretch, np.flatnonzero(stretch == end_of_text) + 1)
            for last_part in ended:
                yield np.concatenate([*begun, last_part]), is_whole
                begun, is_whole = [], True
            begun += [rest] if len(rest) else []
            if sum(map(len, begun)) > longest:
                yield np.concatenate(begun), False
                begun, is_whole = [], False
    if begun:
        yield np.concatenate(begun), False


class HeldOut:
    """`shards` have the validation set so far."""

    def __init__(self, shards: Iterable[Shard], end_of_text: int) -> None:
        self._end_of_text, self._longest = end_of_text, 0
        self._wholes: set[bytes] = set()
        self._beginnings: set[bytes] = set()
        for ids, _ in _documents_in(shards, end_of_text, math.inf):
            self.add(ids)

    def add(self, ids: np.ndarray) -> None:
        self._longest = max(self._longest, len(ids))
        self._wholes.add(self._digest(ids))
        if len(ids) > _TELLING:
            self._beginnings.add(self._digest(ids, _TELLING))

    def sift(self, shards: Iterable[Shard]) -> Iterator[tuple[np.ndarray, bool]]:
        """All their ids in order, each stretch with whether it is a copy."""
        for ids, is_whole in _documents_in(shards, self._end_of_text, self._longest):
            yield ids, is_whole and self.has(ids)

    def has(self, ids: np.ndarray, *, is_whole: bool = True) -> bool:
        """A document that comes in pieces is known by the beginning of its first."""
        return self._digest(ids) in self._wholes if is_whole else self._digest(ids, _TELLING) in self._beginnings

    def _digest(self, ids: np.ndarray, length: int | None = None) -> bytes:
        """Rows of ids have the end of a text before them, or after."""
        start, stop = int(ids[0] == self._end_of_text), len(ids) - int(ids[-1] == self._end_of_text)
        return hashlib.sha256(ids[start:stop][:length].tobytes()).digest()[:16]
