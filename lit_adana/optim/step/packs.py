"""Many small tensors, updated by one call.

A call costs the host more than a small tensor costs the device. So the states of small parameters lie side by side in
flat tensors, and each step copies those parameters and their gradients through a scratch of bounded size.
"""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.utils.dlpack import from_dlpack, to_dlpack

from lit_adana.optim.step import shards


class Limits(NamedTuple):
    """In elements."""

    tensor: int  # a larger one has a call of its own, with one pass over memory
    pack: int  # the scratch holds this many parameters, and as many gradients


# On a CPU, a pack stays in the cache. On CUDA, it is what one launch of a `_foreach_` operation covers.
LIMITS = {"cpu": Limits(1 << 14, 1 << 17), "cuda": Limits(1 << 21, 20 << 20)}


@dataclass(frozen=True, eq=False)
class Pack:
    shapes: tuple[torch.Size, ...]
    offsets: tuple[int, ...]  # of each member, and of the end


class Stretch(NamedTuple):
    """Neighbours in one pack that take the same step."""

    pack: Pack
    first: int  # the place in the pack of its first member
    members: list[int]  # their places in the list that was asked about


def can_pack(param: Tensor, state: list[Tensor]) -> bool:
    part = shards.local(param)
    limits = LIMITS.get(part.device.type)
    if not limits or param.is_complex() or not 0 < part.numel() <= limits.tensor:
        return False
    return all(each.shape == part.shape and each.is_contiguous() for each in shards.local_parts(state))


class Layout:
    """Where the states of one group lie. It holds no average, so a script that moves them frees their memory."""

    def __init__(self, alike: Iterable[list[tuple[Tensor, list[Tensor]]]], counts: list[Any]) -> None:
        """Each list has parameters with their averages, all of one rule, one device and one set of dtypes.

        `counts` are the steps of every parameter that has a state. Tensors among them are packed too.
        """
        self._places: dict[int, tuple[Pack, int]] = {}
        self._last_split: tuple[list[int], tuple[list[Stretch], list[int]]] = [], ([], [])
        self.fingerprint: Any = None
        self.kinds: list[int] = []  # of the group's parameters, which hold as long as the fingerprint does
        self.counts: Tensor | None = None
        if counts and all(type(count) is Tensor and count.is_cpu and not count.ndim for count in counts):
            self.counts = torch.stack(counts)
            for count, view in zip(counts, self.counts.unbind(), strict=True):
                count.data = view
        for members in alike:
            if not _overlap([shards.local(param) for param, _ in members]):
                for some in _in_packs(members):
                    self._add(some)

    def _add(self, members: list[tuple[Tensor, list[Tensor]]]) -> None:
        parts = [shards.local(param) for param, _ in members]
        offsets = (0, *itertools.accumulate(part.numel() for part in parts))
        pack = Pack(tuple(part.shape for part in parts), offsets)
        for index, (param, _) in enumerate(members):
            self._places[id(param)] = pack, index
        for averages in zip(*(shards.local_parts(state) for _, state in members), strict=True):
            if not _lie_as(averages, pack):
                flat = torch.cat([average.reshape(-1) for average in averages])
                for average, view in zip(averages, views(flat, pack), strict=True):
                    average.data = view  # whoever holds the tensor goes on seeing it

    def split(self, params: list[Tensor]) -> tuple[list[Stretch], list[int]]:
        """The stretches among `params`, and the places of those that go alone."""
        ids = list(map(id, params))
        if ids != self._last_split[0]:
            self._last_split = ids, self._split(ids)
        return self._last_split[1]

    def _split(self, ids: list[int]) -> tuple[list[Stretch], list[int]]:
        stretches, alone, open_in = [], [], dict[int, Stretch]()
        for index, place in enumerate(map(self._places.get, ids)):
            if place is None:
                alone.append(index)
                continue
            pack, position = place
            stretch = open_in.get(id(pack))
            if stretch is None or stretch.first + len(stretch.members) != position:
                stretch = open_in[id(pack)] = Stretch(pack, position, [])
                stretches.append(stretch)
            stretch.members.append(index)
        alone += [stretch.members[0] for stretch in stretches if len(stretch.members) == 1]
        return [stretch for stretch in stretches if len(stretch.members) > 1], alone


def fingerprint(params: list[Tensor], averages: list[Tensor], counts: list[Any]) -> list[Any]:
    """It changes when a script replaces a parameter, its data or its state."""
    parts, states = shards.local_parts(params), shards.local_parts(averages)
    return [
        list(map(id, params)),
        list(map(Tensor.data_ptr, parts)),
        [part.shape for part in parts],
        list(map(Tensor.data_ptr, states)),
        list(map(Tensor.storage_offset, states)),  # a new tensor may be given the address of one that was freed
        [count.data_ptr() if type(count) is Tensor else None for count in counts],
    ]


def views(flat: Tensor, pack: Pack) -> list[Tensor]:
    ends = itertools.pairwise(pack.offsets)
    return [flat[start:end].view(shape) for shape, (start, end) in zip(pack.shapes, ends, strict=True)]


class Scratch:
    """One flat tensor for each device, dtype and use, which all packs share."""

    def __init__(self) -> None:
        self._kept: dict[tuple[Any, ...], tuple[Tensor, WeakKeyDictionary[Pack, list[Tensor]]]] = {}

    def filled(self, use: str, stretch: Stretch, tensors: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """A flat copy of the stretch's tensors, and a view of it for each."""
        pack, key = stretch.pack, (use, tensors[0].device, tensors[0].dtype)
        if key not in self._kept or len(self._kept[key][0]) < pack.offsets[-1]:
            self._kept.pop(key, None)
            self._kept[key] = tensors[0].new_empty(pack.offsets[-1]), WeakKeyDictionary()
        flat, known = self._kept[key]
        if (own := known.get(pack)) is None:
            own = known[pack] = views(flat, pack)
        end = stretch.first + len(tensors)
        torch._foreach_copy_(own[stretch.first : end], tensors)
        return flat[pack.offsets[stretch.first] : pack.offsets[end]].detach(), own[stretch.first : end]


def with_own_storage(state: Any) -> Any:
    """The same memory, in tensors that a pickle or a file takes without the rest of their pack."""
    entries = state.items() if isinstance(state, dict) else ()
    packed = [name for name, value in entries if type(value) is Tensor and _is_part_of_more(value)]
    return state | {name: from_dlpack(to_dlpack(state[name])) for name in packed} if packed else state


def _is_part_of_more(tensor: Tensor) -> bool:
    return tensor.device.type in LIMITS and 0 < tensor.nbytes < tensor.untyped_storage().nbytes()


def _in_packs(members: list[tuple[Tensor, list[Tensor]]]) -> Iterator[list[tuple[Tensor, list[Tensor]]]]:
    some: list[tuple[Tensor, list[Tensor]]] = []
    length = 0
    for member in members:
        part = shards.local(member[0])
        if length + part.numel() > LIMITS[part.device.type].pack:
            yield some
            some, length = [], 0
        some.append(member)
        length += part.numel()
    yield some


def _lie_as(averages: tuple[Tensor, ...], pack: Pack) -> bool:
    storage, size = averages[0].untyped_storage(), averages[0].element_size()
    wanted = [(storage.data_ptr() + size * offset, offset) for offset in pack.offsets[:-1]]
    found = [(average.data_ptr(), average.storage_offset()) for average in averages]
    return found == wanted and storage.nbytes() == size * pack.offsets[-1]


def _overlap(params: list[Tensor]) -> bool:
    """Whether two share memory. If they were copied out and back, one's update would overwrite the other's."""
    spans = []
    for param in params:
        last = sum((side - 1) * stride for side, stride in zip(param.shape, param.stride(), strict=True))
        spans.append((param.data_ptr(), param.data_ptr() + (last + 1) * param.element_size()))
    return any(start < end for (_, end), (start, _) in itertools.pairwise(sorted(spans)))
