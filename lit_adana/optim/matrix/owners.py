"""Bringing sharded or replicated matrices to the ranks that work on them, and taking the results back."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from lit_adana.compat.torch_versions import all_gather
from lit_adana.optim.step import shards


class EveryRank:
    """Each rank works on every matrix, which is right for any model, however it is wrapped."""

    ranks = 1

    def owned(self, params: list[Tensor]) -> list[Tensor]:
        return params

    def gather(self, params: list[Tensor], parts: Tensor) -> Tensor:
        """From this rank's parts of all `params`, stacked, to the whole of those that it owns."""
        if not shards.is_sharded(params[0]):
            return parts
        return torch.stack([shards.whole(shards.from_local(part, params[0])) for part in parts])

    def scatter(self, params: list[Tensor], wholes: Tensor) -> Tensor:
        """The inverse of `gather`."""
        if not shards.is_sharded(params[0]):
            return wholes
        return torch.stack([shards.local(shards.laid_out_like(whole, params[0])) for whole in wholes])


class OneRank(EveryRank):
    """Matrices of equal shape are dealt out to the ranks, under DDP or FSDP2.

    The ranks form a grid of replicas and shards. A matrix goes to one shard rank of one replica by an
    all-to-all. Its result returns the same way, and reaches the other replicas by an all-gather.
    """

    def __init__(self, groups: Iterable[Iterable[Tensor]]) -> None:
        self._turn: dict[Tensor, int] = {}
        for params in groups:
            counts: Counter[torch.Size] = Counter()
            for param in params:
                self._turn[param] = counts[param.shape]
                counts[param.shape] += 1
        self.ranks = dist.get_world_size()
        self._replicas: Any = dist.group.WORLD
        self._shards: Any = None
        if shards.is_sharded(like := next(iter(self._turn))):
            *outer, self._shards = like.device_mesh.get_all_groups()  # type: ignore[attr-defined]
            self._replicas = outer[0] if outer else None

    def _dealt(self, params: list[Tensor]) -> list[list[list[int]]]:
        """The indices into `params` that each shard rank of each replica owns."""
        replicas, shard_ranks = _size(self._replicas), _size(self._shards)
        hands: list[list[list[int]]] = [[[] for _ in range(shard_ranks)] for _ in range(replicas)]
        for index, param in enumerate(params):
            turn = self._turn[param]
            hands[turn % replicas][turn // replicas % shard_ranks].append(index)
        return hands

    def owned(self, params: list[Tensor]) -> list[Tensor]:
        return [params[index] for index in self._dealt(params)[_rank(self._replicas)][_rank(self._shards)]]

    def gather(self, params: list[Tensor], parts: Tensor) -> Tensor:
        hands = self._dealt(params)[_rank(self._replicas)]
        sent = _picked(parts, [index for hand in hands for index in hand])
        if self._shards is None:
            return sent
        shape, count = params[0].shape, len(hands[_rank(self._shards)])
        heights, width = self._heights(shape[0]), shape[1:].numel()
        pieces = self._exchange(
            sent, [len(hand) * parts[0].numel() for hand in hands], [count * rows * width for rows in heights]
        )
        return torch.cat([p.view(count, rows, *shape[1:]) for p, rows in zip(pieces, heights, strict=True)], dim=1)

    def scatter(self, params: list[Tensor], wholes: Tensor) -> Tensor:
        dealt, parts = self._dealt(params), wholes
        if self._shards is not None:
            hands, part = dealt[_rank(self._replicas)], shards.local(params[0]).shape
            pieces = wholes.split(self._heights(params[0].size(0)), dim=1)
            sent = torch.cat([piece.flatten() for piece in pieces])
            received = self._exchange(sent, [p.numel() for p in pieces], [len(hand) * part.numel() for hand in hands])
            parts = torch.cat(received).view(sum(map(len, hands)), *part)
        by_replica = [[index for hand in hands for index in hand] for hands in dealt]
        most = max(map(len, by_replica))
        if self._replicas is not None:
            padded = parts.new_zeros(most, *parts.shape[1:])
            padded[: len(parts)] = parts
            parts = padded.new_empty(len(by_replica) * most, *padded.shape[1:])
            all_gather(parts, padded, self._replicas)
        place = {index: replica * most + k for replica, own in enumerate(by_replica) for k, index in enumerate(own)}
        return _picked(parts, [place[index] for index in range(len(params))])

    def _heights(self, rows: int) -> list[int]:
        """The rows that FSDP2 gives each rank. The last ranks may get fewer, or none."""
        each = -(-rows // _size(self._shards))
        return [max(min(each, rows - rank * each), 0) for rank in range(_size(self._shards))]

    def _exchange(self, sent: Tensor, sent_sizes: list[int], received_sizes: list[int]) -> list[Tensor]:
        received = sent.new_empty(sum(received_sizes))
        dist.all_to_all_single(received, sent.flatten(), received_sizes, sent_sizes, group=self._shards)
        return list(received.split(received_sizes))


def _picked(stacked: Tensor, indices: list[int]) -> Tensor:
    # Indexing by a list would copy the list to the device, and wait for that.
    return torch.stack([stacked[index] for index in indices]) if indices else stacked[:0]


def _size(group: Any) -> int:
    return 1 if group is None else dist.get_world_size(group)


def _rank(group: Any) -> int:
    return 0 if group is None else dist.get_rank(group)
