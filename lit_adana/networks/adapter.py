"""Someone else's module, with the interface of the ladders' transformer."""

import inspect
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from lit_adana.errors import InputError
from lit_adana.models.loss import Loss, token_losses
from lit_adana.networks.precision import cast_experts_under_autocast


class Adapter(nn.Module):
    """`model(tokens)` gives logits, and `model(tokens, targets)` the mean `Loss`. The user's own is `model.module`.

    Args:
        module: Maps token ids to logits, or to an object that has them.
        keywords: Passed to each call.
        z_loss: The weight of log²Z in the objective.
    """

    def __init__(self, module: nn.Module, keywords: Mapping[str, Any], z_loss: float = 0.0) -> None:
        super().__init__()
        self.module, self.keywords, self.z_loss = module, dict(keywords), z_loss
        self._takes_a_loss_function = _takes_a_loss_function(module)
        cast_experts_under_autocast(module)

    def forward(self, tokens: Tensor, targets: Tensor | None = None, *, divisor: int | None = None) -> Any:
        if targets is None:
            return _logits_in(self.module(tokens.contiguous(), **self.keywords), tokens)
        output, further_terms = self._with_further_terms(tokens.contiguous())
        logits = _logits_in(output, tokens)
        objective, cross_entropy = token_losses(logits.flatten(0, 1), targets.flatten(), self.z_loss, False)
        divisor = divisor or tokens.numel()
        return Loss((objective + further_terms * tokens.numel()) / divisor, cross_entropy.detach() / divisor)

    def _with_further_terms(self, tokens: Tensor) -> tuple[Any, Tensor | float]:
        """The output, and what a transformers model adds to its mean cross-entropy, such as a balancing loss.

        Each family names and weighs those terms in its own way. So the model adds them itself, to a zero.
        """
        module: Any = self.module
        if not self._takes_a_loss_function:
            output = module(tokens, **self.keywords)
            weight = getattr(getattr(module, "config", None), "router_aux_loss_coef", 0.0)
            balance = getattr(output, "aux_loss", None)
            return output, 0.0 if balance is None else weight * balance
        own_loss_function = module.__dict__.get("_loss_function")
        module.loss_function = _zero_loss
        try:
            output = module(tokens, labels=tokens, **self.keywords)
        finally:  # so that the module alone still gives its whole loss
            del module._loss_function
            if own_loss_function:
                module.loss_function = own_loss_function
        return output, output["loss"]

    def next_logits(self, tokens: Tensor) -> Tensor:
        """Those of the last position alone, (B, V)."""
        return self(tokens)[:, -1]


def _takes_a_loss_function(module: nn.Module) -> bool:
    """Older models of transformers have the property too, and yet form their cross-entropy themselves."""
    if not hasattr(module, "config") or not isinstance(getattr(type(module), "loss_function", None), property):
        return False
    return "loss_function" in inspect.unwrap(type(module).forward).__code__.co_names


def _zero_loss(logits: Tensor, *_: Any, **__: Any) -> Tensor:
    return logits.new_zeros((), dtype=torch.promote_types(logits.dtype, torch.float32))


def _logits_in(output: Any, tokens: Tensor) -> Tensor:
    logits = output.get("logits") if isinstance(output, Mapping) else getattr(output, "logits", output)
    if isinstance(logits, Tensor) and logits.shape[:-1] == tokens.shape and torch.is_floating_point(logits):
        return logits
    found = f"{logits.dtype} of shape {tuple(logits.shape)}" if isinstance(logits, Tensor) else type(output).__name__
    raise InputError(
        f"model.network: for token ids of shape {tuple(tokens.shape)} it must return logits of shape "
        f"({', '.join(map(str, tokens.shape))}, vocabulary), or an object with .logits. It returned {found}."
    )
