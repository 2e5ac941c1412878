"""Trying a freshly built module for the faults that would give a false loss, or a crash with no cause."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import torch
from torch import Tensor, nn

from lit_adana.errors import InputError
from lit_adana.networks.adapter import Adapter

_SHORT = 32  # one token is a larger share of a short context, so a leak shows best there
# Of the logits' size. A mixture of experts batches its tokens by what follows them, which moves the last digits.
_ROUNDING = 2e-5
_ROUNDING_IN_BFLOAT16 = 2**-5
_NOT_CAUSAL = "is not causal: its logits at position {} change with the tokens after it"


@torch.no_grad()
def check_module(model: Adapter, ids: int, seq_len: int) -> list[str]:
    """Raises InputError, or returns warnings. The model is as it was afterwards."""
    device, generator = next(model.parameters()).device, torch.Generator().manual_seed(0)
    tokens = torch.randint(ids, (2, seq_len), generator=generator, device="cpu").to(device)
    tokens[0, 0] = ids - 1
    with _restored(model), torch.compiler.set_stance("force_eager"):
        with watched_tables(model, seq_len):
            _logits(model.eval(), tokens)
        in_bfloat16 = torch.is_autocast_enabled(device.type)
        rounding = _ROUNDING_IN_BFLOAT16 if in_bfloat16 else _ROUNDING
        if (position := _first_leak(model, tokens, ids, rounding)) is not None:
            raise InputError(
                f"model.network {_NOT_CAUSAL.format(position)}. It could see the token that it must predict, so its "
                "loss would be false. Give its attention a causal mask, and pad its convolutions on the left alone."
            )
        if in_bfloat16 and (position := _first_leak(model, tokens, ids, _ROUNDING)) is not None:
            return [
                f"model.network's logits at position {position} change a little with the tokens after it. In a mixture "
                "of experts that is bfloat16's rounding. Any other network is not causal, and its loss will be false."
            ]
        if (position := _first_leak(model.train(), tokens, ids, rounding)) is not None:
            cause = "as batch normalisation makes them. Do not quote its training loss"
            return [f"in training mode, model.network {_NOT_CAUSAL.format(position)}, {cause}."]
    return []


@contextmanager
def watched_tables(model: nn.Module, seq_len: int) -> Iterator[None]:
    """On a GPU, an index past a table would be a device fault with no cause given."""

    def look(name: str, table: nn.Embedding, inputs: tuple[Tensor, ...]) -> None:
        index = inputs[0] if inputs and type(table).forward is nn.Embedding.forward else None
        if index is not None and not index.is_meta and (largest := int(index.max())) >= table.num_embeddings:
            raise InputError(
                f"model.network: its table {name} has {table.num_embeddings} rows, and row {largest} is looked up. Its "
                f"context is shorter than data.seq_len={seq_len}, or its vocabulary is smaller than the corpus's."
            )

    with ExitStack() as stack:
        for name, part in model.named_modules():
            if isinstance(part, nn.Embedding):
                stack.callback(part.register_forward_pre_hook(partial(look, name.removeprefix("module."))).remove)
        yield


def _first_leak(model: Adapter, tokens: Tensor, ids: int, rounding: float) -> int | None:
    try:
        before = _logits(model, tokens[:, :_SHORT])
        tokens = tokens[:, :_SHORT]
    except (RuntimeError, AssertionError, ValueError):  # it takes whole sequences only
        before = _logits(model, tokens)
    length, allowed = tokens.size(1), rounding * before.nan_to_num(0, 0, 0).abs().max()
    # At odd and even places, since a model that works in blocks leaks only inside one.
    for cut in sorted({1, 2, length // 2, length // 2 + 1, length - 1} & set(range(1, length))):
        changed = torch.cat([tokens[:, :cut], (tokens[:, cut:] + 1 + ids // 3) % ids], dim=1)
        moved = ((_logits(model, changed) - before)[:, :cut].abs() > allowed).any(dim=2).any(dim=0)
        if moved.any():
            return int(moved.nonzero()[-1])
    return None


def _logits(model: Adapter, tokens: Tensor) -> Tensor:
    """With the same dropout and the same buffers in each call."""
    buffers = {name: buffer.clone() for name, buffer in model.named_buffers()}
    with torch.random.fork_rng([tokens.device] if tokens.is_cuda else []):
        logits = model(tokens)
    for name, buffer in model.named_buffers():
        if name in buffers and buffer.shape == buffers[name].shape:  # any other is a cache
            buffer.copy_(buffers[name])
    return logits


@contextmanager
def _restored(model: nn.Module) -> Iterator[None]:
    """Inside, no parameter is all zero: a projection that starts so would hide a leak until it has learnt."""
    zeros, generator = [param for param in model.parameters() if not param.any()], torch.Generator().manual_seed(1)
    for param in zeros:
        param.copy_(0.1 * torch.randn(param.shape, generator=generator, device="cpu"))
    try:
        yield
    finally:
        model.train()
        for param in zeros:
            param.zero_()
