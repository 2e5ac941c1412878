"""Many settings of one optimizer, advanced together."""

from typing import Any

import torch
from torch import Tensor

from lit_adana.optim import create_optimizer
from lit_adana.optim.diagnostics.inspection import rule_of
from lit_adana.optim.options import Group
from lit_adana.optim.rules import SGD, Coefficients, Rule, advance, coefficients


class Ensemble:
    """`weights[k]` starts at zero and is updated with the options `groups[k]`."""

    def __init__(self, rule: Rule, groups: list[Group], shape: tuple[int, ...]) -> None:
        self.rule, self.groups, self.t = rule, groups, 0
        self.weights = torch.zeros(len(groups), *shape)
        self._state = {name: torch.zeros_like(self.weights) for name in rule.state_names}

    @classmethod
    def named(cls, name: str, settings: list[dict[str, Any]], shape: tuple[int, ...], steps: int) -> "Ensemble":
        """Of a built-in elementwise optimizer, without weight decay."""
        probe = torch.nn.Parameter(torch.zeros(1))
        optimizers = [create_optimizer(name, [probe], total_steps=steps, **options) for options in settings]
        groups = [optimizer.param_groups[0] | {"omega": 0} for optimizer in optimizers]
        rule = SGD if name == "sgd" else rule_of(optimizers[0], groups[0], probe)
        if rule is None:
            raise ValueError(f"{name} cannot run as an ensemble: its update is not a Rule.")
        return cls(rule, groups, shape)

    def step(self, grad: Tensor) -> None:
        table = torch.tensor([coefficients(self.rule, group, self.t) for group in self.groups])
        columns = table.T.reshape(-1, len(self.groups), *[1] * (self.weights.ndim - 1))
        self.weights, found = advance(self.rule, self.weights, grad, self._state, Coefficients(*columns))
        self._state = found.state
        self.t += 1
