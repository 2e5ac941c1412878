"""Lets a scheduler or a loop that steers an AdamW steer the optimizer that it was converted to."""

import weakref
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from lit_adana.optim.options import Group

_RATES = ("lr", "max_lr")


def has_scheduler(optimizer: Optimizer) -> bool:
    """torch's wrap the `step` of the optimizer that they are made for."""
    return "step" in vars(optimizer)


class Follower:
    """`ratio` is the new optimizer's learning rate over the AdamW's."""

    def __init__(self, adamw: Optimizer, ratio: float) -> None:
        self._adamw, self._ratio = weakref.ref(adamw), ratio
        self._seen = [_steered(group) for group in adamw.param_groups]

    def pass_on(self, optimizer: Any, groups: list[Group]) -> None:
        """Give `groups` what has changed in the AdamW's, until the optimizer gets a scheduler of its own."""
        if has_scheduler(optimizer):
            optimizer._follower = None
            for group in groups if not optimizer.state else ():  # the old one may have set its first rate already
                group["lr"] = group.get("initial_lr", group["lr"])
        elif (adamw := self._adamw()) and len(groups) >= len(self._seen):  # ZeRO shows `step` fewer
            vars(adamw)["_opt_called"] = True  # or its scheduler would warn that it has made no step
            for index, (old, group) in enumerate(zip(adamw.param_groups[: len(self._seen)], groups, strict=False)):
                before, self._seen[index] = self._seen[index], _steered(old)
                for name, value in self._seen[index].items():
                    if value != before.get(name) and (name in _RATES or "betas" in group):
                        group[name] = self._ratio * value if name in _RATES else value

    def pass_back(self, groups: list[Group]) -> None:
        """After a load. Many schedulers work out the next learning rate from the one that they find."""
        if not (adamw := self._adamw()):
            return
        for old, group in zip(adamw.param_groups, groups, strict=False):
            for name in group.keys() & {"lr", "initial_lr"}:
                if isinstance(old.get(name), Tensor):
                    old[name].fill_(float(group[name]) / self._ratio)
                else:
                    old[name] = float(group[name]) / self._ratio
        self._seen = [_steered(group) for group in adamw.param_groups]


def _steered(group: Group) -> Group:
    values: Group = {name: float(group[name]) for name in (*_RATES, "weight_decay") if name in group}
    return values | ({"betas": tuple(map(float, group["betas"]))} if "betas" in group else {})
