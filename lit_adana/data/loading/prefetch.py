"""Reading batches ahead in a thread, so that a GPU does not wait for the disk."""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import torch
from torch import Tensor
from torch.utils.data import Dataset

_AHEAD = 3


class Prefetched:
    """The batches at `indices`, in order; pinned if `device` is a GPU, so that their copy waits for nothing."""

    def __init__(self, batches: Dataset, indices: range, device: torch.device) -> None:
        self._batches, self._indices, self._device = batches, indices, device

    def __len__(self) -> int:
        return len(self._indices)

    def __iter__(self) -> Iterator[Tensor]:
        pending: deque[Future[Tensor]] = deque()
        with ThreadPoolExecutor(1, "prefetch") as reader:
            for index in self._indices:
                pending.append(reader.submit(self._read, index))
                if len(pending) > _AHEAD:
                    yield pending.popleft().result()
            yield from (future.result() for future in pending)

    def _read(self, index: int) -> Tensor:
        if self._device.type != "cuda":
            return self._batches[index]
        with torch.cuda.device(self._device):  # a new thread would otherwise open a context on the first GPU
            return self._batches[index].pin_memory()
