"""Someone else's module, with the interface of the ladders' transformer."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from lit_adana.errors import InputError
from lit_adana.models.loss import Loss, token_losses


class Adapter(nn.Module):
    """`model(tokens)` gives logits, and `model(tokens, targets)` the mean `Loss`. The user's own is `model.module`.

    Args:
        module: Maps token ids to logits, or to an object that has them.
        keywords: Passed to each call.
        z_loss: The weight of log²Z in the objective.
        aux_weight: That of the output's `aux_loss`, with which a mixture of experts balances its load.
    """

    def __init__(
        self, module: nn.Module, keywords: Mapping[str, Any], z_loss: float = 0.0, aux_weight: float = 0.0
    ) -> None:
        super().__init__()
        self.module, self.keywords, self.z_loss, self.aux_weight = module, dict(keywords), z_loss, aux_weight

    def forward(self, tokens: Tensor, targets: Tensor | None = None, *, divisor: int | None = None) -> Any:
        output = self.module(tokens.contiguous(), **self.keywords)
        logits = _logits_in(output, tokens)
        if targets is None:
            return logits
        objective, cross_entropy = token_losses(logits.flatten(0, 1), targets.flatten(), self.z_loss, False)
        if self.aux_weight and (balance := getattr(output, "aux_loss", None)) is not None:
            objective = objective + self.aux_weight * balance * tokens.numel()
        divisor = divisor or tokens.numel()
        return Loss(objective / divisor, cross_entropy.detach() / divisor)

    def next_logits(self, tokens: Tensor) -> Tensor:
        """Those of the last position alone, (B, V)."""
        return self(tokens)[:, -1]


def _logits_in(output: Any, tokens: Tensor) -> Tensor:
    logits = output.get("logits") if isinstance(output, Mapping) else getattr(output, "logits", output)
    if isinstance(logits, Tensor) and logits.shape[:-1] == tokens.shape and torch.is_floating_point(logits):
        return logits
    found = f"{logits.dtype} of shape {tuple(logits.shape)}" if isinstance(logits, Tensor) else type(output).__name__
    raise InputError(
        f"model.network: for token ids of shape {tuple(tokens.shape)} it must return logits of shape "
        f"({', '.join(map(str, tokens.shape))}, vocabulary), or an object with .logits. It returned {found}."
    )
