"""Knowing the copies of validation documents, in memory that grows with the number of those alone."""

import hashlib
from collections.abc import Iterable, Iterator
from itertools import groupby
from operator import itemgetter

import numpy as np

from lit_adana.data.shards import Shard

_TELLING = 4096  # tokens


def parts_of_documents(shards: Iterable[Shard], end_of_text: int) -> Iterator[tuple[int, np.ndarray]]:
    """All their ids in order, each part with the number of its document."""
    number = 0
    for stretch in (stretch for shard in shards for stretch in shard.stretches()):
        for part in np.split(stretch, np.flatnonzero(stretch == end_of_text) + 1):
            if len(part):
                yield number, part
                number += int(part[-1] == end_of_text)


class HeldOut:
    """`shards` have the validation set so far."""

    def __init__(self, shards: Iterable[Shard], end_of_text: int) -> None:
        self._end_of_text = end_of_text
        self._known = {digest for parts in self._documents(shards) for digest in self._digests(parts)}

    def add(self, ids: np.ndarray) -> None:
        self._known.update(self._digests([ids]))

    def has(self, ids: np.ndarray, *, is_whole: bool = True) -> bool:
        """A document that comes in pieces is known by the beginning of its first."""
        whole, *beginning = self._digests([ids])
        return whole in self._known if is_whole else not self._known.isdisjoint(beginning)

    def copies_in(self, shards: Iterable[Shard]) -> list[bool]:
        """For each of their documents."""
        return [self._digests(parts)[0] in self._known for parts in self._documents(shards)]

    def _documents(self, shards: Iterable[Shard]) -> Iterator[Iterator[np.ndarray]]:
        for _, parts in groupby(parts_of_documents(shards, self._end_of_text), key=itemgetter(0)):
            yield (ids for _, ids in parts)

    def _digests(self, parts: Iterable[np.ndarray]) -> list[bytes]:
        """Of the whole document and, if it is long, of its beginning."""
        whole, beginning, length = hashlib.sha256(), hashlib.sha256(b"beginning"), 0
        for part in parts:
            ids = part[part != self._end_of_text]  # rows of ids have it before them, or after
            whole.update(ids.data)
            beginning.update(ids[: max(_TELLING - length, 0)].data)
            length += len(ids)
        return [digest.digest()[:16] for digest in ([whole, beginning] if length >= _TELLING else [whole])]
