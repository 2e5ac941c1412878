"""The output head and its cross-entropy, without ever holding the logits of a whole batch."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

IGNORED = -100  # a target that counts for nothing

# Logits held at once, unless a GPU has room for more. Fewer would spend more time adding up the head's gradient,
# and on a CPU more would only cost memory.
CHUNK_LOGITS = 1 << 25


def chunk_tokens(logits: int, vocab_size: int) -> int:
    """A power of two, which usually divides the batch, so that one shape is compiled."""
    return 1 << (max(logits // vocab_size, 1).bit_length() - 1)


class Loss(NamedTuple):
    """Sums over the tokens."""

    objective: Tensor  # what is minimised: the cross-entropy plus any z-loss
    cross_entropy: Tensor


def token_losses(logits: Tensor, targets: Tensor, z_loss: float, differentiate: bool) -> Tensor:
    """The chunk's objective and cross-entropy. `differentiate` overwrites `logits` with their gradient."""
    x = logits.to(torch.promote_types(logits.dtype, torch.float32))
    counted = targets != IGNORED
    log_z = x.logsumexp(dim=1)
    cross_entropy = (log_z - x.gather(1, targets.clamp(min=0)[:, None])[:, 0]) * counted
    sums = torch.stack([(cross_entropy + z_loss * log_z.square() * counted).sum(), cross_entropy.sum()])
    if differentiate:
        scale = (1 + 2 * z_loss * log_z) * counted
        is_target = torch.arange(x.size(1), device=x.device) == targets[:, None]
        # exp again: keeping the first one, in float32, costs twice the time.
        logits.copy_((x - log_z[:, None]).exp() * scale[:, None] - is_target.to(x.dtype))
    return sums


def _accumulate(total: Tensor, part: Tensor) -> None:
    """On the CPU, adding across dtypes first copies all of `part`, so it is done in cache-sized pieces."""
    rows = 512 if total.is_cpu else len(total)
    for target, piece in zip(total.split(rows), part.split(rows), strict=True):
        target.add_(piece)


class _ChunkedLoss(torch.autograd.Function):
    """Forms the gradients in the forward pass, while each chunk's logits exist, so none is recomputed."""

    @staticmethod
    def forward(
        ctx: Any, hidden: Tensor, weight: Tensor, targets: Tensor, head: "Head", scale: float, train: bool
    ) -> tuple[Tensor, Tensor]:
        device = hidden.device.type
        dtype = torch.get_autocast_dtype(device) if torch.is_autocast_enabled(device) else weight.dtype
        with torch.autocast(device, enabled=False):
            x, w = hidden.detach().to(dtype), weight.detach().to(dtype)
            rows, wide = head.chunk_rows(len(x)), torch.promote_types(weight.dtype, torch.float32)
            buffer = x.new_empty(rows, len(w))
            grad_x = torch.empty_like(x) if train else None
            grad_w, part = (torch.zeros_like(weight, dtype=wide), torch.empty_like(w)) if train else (None, None)
            sums = []
            for start in range(0, len(x), rows):
                chunk = slice(start, start + rows)
                logits = torch.mm(x[chunk], w.T, out=buffer[: len(x[chunk])])
                sums.append(head.token_losses(logits.detach(), targets[chunk].clone(), head.z_loss, train))
                if grad_x is not None and grad_w is not None:
                    torch.mm(logits, w, out=grad_x[chunk])
                    _accumulate(grad_w, torch.mm(logits.T, x[chunk], out=part))
        ctx.save_for_backward(grad_x, grad_w)
        ctx.scale, ctx.hidden_dtype = scale, hidden.dtype
        objective, cross_entropy = (total * scale for total in torch.stack(sums).sum(dim=0))
        ctx.mark_non_differentiable(cross_entropy)
        return objective, cross_entropy

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        grad_x, grad_w = ctx.saved_tensors
        factor = upstream * ctx.scale
        return grad_x.to(ctx.hidden_dtype) * factor, grad_w.mul_(factor), None, None, None, None


class Head(nn.Module):
    """Hidden states to logits or, given targets, to the loss."""

    def __init__(self, width: int, vocab_size: int, z_loss: float) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.empty(vocab_size, width))
        self.z_loss = z_loss
        self.chunk_tokens: int | None = None
        self.token_losses: Callable[[Tensor, Tensor, float, bool], Tensor] = token_losses

    def compile_loss(self) -> None:
        self.token_losses = torch.compile(token_losses, dynamic=False)

    def chunk_rows(self, tokens: int) -> int:
        return min(tokens, self.chunk_tokens or chunk_tokens(CHUNK_LOGITS, len(self.weight)))

    def forward(self, hidden: Tensor, targets: Tensor | None, scale: float) -> Tensor | Loss:
        if targets is None:
            return nn.functional.linear(hidden, self.weight)
        train = torch.is_grad_enabled() and (hidden.requires_grad or self.weight.requires_grad)
        return Loss(*_ChunkedLoss.apply(hidden.flatten(0, -2), self.weight, targets.flatten(), self, scale, train))
