"""Numbers that come back from the device a few steps late, so that the host never has to wait for them."""

from collections import deque
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

# Steps by which the host may run ahead. A CPU has nothing queued, so its numbers are read at once.
DELAY = {"cuda": 2}


class Readings:
    """Every rank reads a step's numbers at the same later step, so all act on them together."""

    def __init__(self, device: torch.device) -> None:
        self._delay = DELAY.get(device.type, 0)
        self._pending: deque[tuple[int, Tensor, Any]] = deque()

    def send(self, step: int, values: Tensor) -> None:
        copied = None
        host = values.detach().to("cpu", non_blocking=values.is_cuda)
        if values.is_cuda:
            (copied := torch.cuda.Event()).record()
        self._pending.append((step, host, copied))

    def arrived(self, *, wait_for_all: bool = False) -> Iterator[tuple[int, list[Any]]]:
        while len(self._pending) > (0 if wait_for_all else self._delay):
            step, host, copied = self._pending.popleft()
            if copied is not None and not copied.query():  # then the device still has whole steps to do
                copied.synchronize()
            yield step, host.numpy().tolist()
