"""Which sequences make up which step. Nothing is stored, so any step can be asked for at any time."""

import functools
import hashlib

import numpy as np

from lit_adana.data.shards import Shard

_ROUNDS = 6
_OPEN_MAPS = 128  # each holds a file descriptor, and FineWeb has a thousand shards
_CPU_MICRO_BATCH_TOKENS = 8192


def cpu_micro_batch(allowed: list[int], seq_len: int) -> int:
    """A larger one would only leave the caches."""
    return max((rows for rows in allowed if rows * seq_len <= _CPU_MICRO_BATCH_TOKENS), default=min(allowed))


def shuffled(indices: np.ndarray, size: int, key: str) -> np.ndarray:
    """Where a permutation of range(size), chosen by `key`, sends `indices`.

    A Feistel network permutes the next power of four; values that land past `size` go round again.
    Saved runs resume by this order, so it must never change.
    """
    half = np.uint64(max(((size - 1).bit_length() + 1) // 2, 1))
    mask = (np.uint64(1) << half) - np.uint64(1)
    round_keys = np.frombuffer(hashlib.sha512(key.encode()).digest(), "<u8")[:_ROUNDS]
    values = indices.astype(np.uint64)
    outside = np.ones(len(values), bool)
    while outside.any():
        left, right = values[outside] >> half, values[outside] & mask
        for round_key in round_keys:
            left, right = right, left ^ (_mix(right + round_key) & mask)
        values[outside] = (left << half) | right
        outside = values >= size
    return values.astype(np.int64)


def _mix(x: np.ndarray) -> np.ndarray:
    """SplitMix64's finaliser."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


class Sequences:
    """Shards cut into windows of `seq_len` + 1 ids that overlap by one, so each id is a target once."""

    _BLOCK = 4096  # permuting this many at once costs little more than permuting one

    def __init__(self, shards: list[Shard], seq_len: int) -> None:
        self.shards, self.seq_len = shards, seq_len
        self._starts = np.cumsum([0, *(max(shard.tokens - 1, 0) // seq_len for shard in shards)])

    def __len__(self) -> int:
        return int(self._starts[-1])

    def draw(self, positions: range, key: str) -> np.ndarray:
        """The windows at these positions of an endless stream that is reshuffled for each pass."""
        rows = np.empty((len(positions), self.seq_len + 1), np.int64)
        for row, position in zip(rows, positions, strict=True):
            epoch, place = divmod(position, len(self))
            block, offset = divmod(place, self._BLOCK)
            index = _block(len(self), f"{key}/{epoch}", block * self._BLOCK, self._BLOCK)[offset]
            shard = int(self._starts.searchsorted(index, side="right")) - 1
            start = (index - self._starts[shard]) * self.seq_len
            if len(self.shards) <= _OPEN_MAPS:
                row[:] = _mapped(self.shards[shard])[start : start + len(row)]
            else:  # most windows would miss the open maps, and one read costs less than a new map
                row[:] = self.shards[shard].read(int(start), len(row))
        return rows


@functools.lru_cache(maxsize=4)
def _block(size: int, key: str, start: int, length: int) -> np.ndarray:
    return shuffled(np.arange(start, min(start + length, size)), size, key)


@functools.lru_cache(maxsize=_OPEN_MAPS)
def _mapped(shard: Shard) -> np.ndarray:
    return np.asarray(shard.ids())
