"""What a ladder has to provide."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from torch import Tensor

from lit_adana.models.shape import Architecture

Read = Callable[[str], Tensor]  # the weight of one of our layers, by the layer's name
Tensors = Iterator[tuple[str, Tensor]]


class Export(NamedTuple):
    """A model as a class that transformers ships, so that an export needs no code of ours."""

    config: Callable[[Architecture], dict[str, Any]]  # the fields beyond the sizes and RoPE
    tensors: Callable[[Architecture, Read], Tensors]


class Ladder(NamedTuple):
    shape: Callable[[int, int | None, int], Architecture]  # from the heads, their size if given, and the vocabulary
    export: Export | None = None
