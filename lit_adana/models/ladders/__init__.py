"""Ladders: families of models in which one number, the heads, sets the size."""

from importlib import import_module

from lit_adana.errors import InputError, check_choice, check_count
from lit_adana.models.ladders.ladder import Ladder
from lit_adana.models.shape import Architecture

GPT2_ROWS = 50_304

# Each is the `LADDER` of the file with its name.
LADDERS: dict[str, Ladder] = {name: import_module(f"{__name__}.{name}").LADDER for name in ("enoki", "qwen3")}


def architecture(ladder: str, heads: int, *, head_dim: int | None = None, vocab_size: int = GPT2_ROWS) -> Architecture:
    """The rung of `ladder` ("enoki" or "qwen3") with this many heads."""
    check_choice("ladder", ladder, LADDERS)
    check_count("heads", heads)
    check_count("vocab_size", vocab_size)
    if head_dim is not None:
        check_count("head_dim", head_dim, least=2)
        if head_dim % 2:
            raise InputError(f"head_dim must be even, since RoPE turns pairs of channels; it is {head_dim}.")
    shape = LADDERS[ladder].shape(heads, head_dim, vocab_size)
    if shape.layers < 1:
        raise InputError(f"{ladder} with heads={heads} has no layers. Use more heads.")
    return shape
