"""Finding out what another optimizer does with its `weight_decay`, by trying a copy of it on small tensors."""

import copy
import warnings
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer

from lit_adana.compat.torch_versions import eagerly
from lit_adana.errors import InputError

# The learning rate, and the share to be decayed, in each trial step. A rule must hold for all of them.
_TRIALS = ((1e-2, 0.1), (5e-3, 0.02), (2e-2, 0.2), (1e-2, 0.05), (2e-3, 0.1), (1e-2, 0.1), (5e-3, 0.01))
_TOLERANCE = 2e-3


class Convention(NamedTuple):
    """A step takes the share weight_decay·lr^lr_power/unit of each parameter."""

    lr_power: int = 1
    unit: float = 1.0

    def weight_decay(self, share: float, lr: float) -> float:
        return share * self.unit / lr**self.lr_power if share else 0.0


def find_conventions(optimizer: Optimizer) -> list[Convention]:
    """One for each group. Raises InputError unless one of the known ways gives exactly the decay asked for."""
    name, groups = type(optimizer).__name__, optimizer.param_groups
    base_lr = float(optimizer.defaults.get("lr") or 1.0)
    candidates = [
        [Convention()] * len(groups),  # torch's: lr·weight_decay
        [Convention(lr_power=0)] * len(groups),  # weight_decay alone
        [Convention(unit=base_lr)] * len(groups),  # weight_decay times the schedule's factor
        [Convention(unit=float(group.get("initial_lr", group["lr"])) or base_lr) for group in groups],
    ]
    failure = None
    own_device = next((param.device for group in groups for param in group["params"]), torch.device("cpu"))
    for device in dict.fromkeys([torch.device("cpu"), own_device]):  # some kernels run on a GPU only
        try:
            found = next((each for each in candidates if _decays_as_asked(optimizer, each, device)), None)
        except Exception as error:  # the code is someone else's, and can fail in any way
            failure = error
            continue
        if found:
            return found
        raise InputError(
            f"{name} does not shrink its parameters by a fixed multiple of weight_decay, so the schedule cannot be "
            "given through it. It may add the decay to the gradient, or scale it by a step size of its own. "
            "Use AdamW, or the optimizer's option for decoupled weight decay if it has one."
        )
    raise InputError(
        f"What {name} does with weight_decay cannot be found out, because a trial step on a copy of it failed "
        f"({type(failure).__name__}: {failure}). If it wraps another optimizer, pass that one."
    ) from failure


def _decays_as_asked(optimizer: Optimizer, conventions: list[Convention], device: torch.device) -> bool:
    """Two copies get the same parameters and gradients. They must differ by the decay, which only one of them has."""
    plain, decayed = _small_copy(optimizer, device), _small_copy(optimizer, device)
    generator = torch.Generator().manual_seed(0)
    verified = False
    for lr, share in _TRIALS:
        for param, twin in zip(_params(plain), _params(decayed), strict=True):
            twin.data.copy_(param.data)
            param.grad = torch.randn(param.shape, generator=generator, device="cpu").to(param)
            twin.grad = param.grad.clone()
        for first, second, convention in zip(plain.param_groups, decayed.param_groups, conventions, strict=True):
            first.update(lr=lr, weight_decay=0.0)
            second.update(lr=lr, weight_decay=convention.weight_decay(share, lr))
        before = _flat(plain)
        for step in (plain.step, decayed.step):
            _run_quietly(step, device)
        after, taken = _flat(plain), _flat(plain) - _flat(decayed)
        if not verified and torch.equal(after, before) and not taken.any():
            continue  # a step that only sets the optimizer up
        # The decay may come before or after the update.
        if not any(torch.allclose(taken / share, base, rtol=_TOLERANCE, atol=1e-4) for base in (before, after)):
            return False
        verified = True
    return verified


def _run_quietly(step: Callable[[], Any], device: torch.device) -> None:
    """Without compiling, and with the same random numbers for both copies and the user's untouched."""
    devices = [] if device.type == "cpu" else [device]
    with warnings.catch_warnings(), torch.random.fork_rng(devices), eagerly():
        warnings.simplefilter("ignore")
        step()


def _params(optimizer: Optimizer) -> list[Tensor]:
    return [param for group in optimizer.param_groups for param in group["params"]]


def _flat(optimizer: Optimizer) -> Tensor:
    return torch.cat([param.detach().flatten() for param in _params(optimizer)])


def _small_copy(optimizer: Optimizer, device: torch.device) -> Optimizer:
    """All its attributes, since `copy.deepcopy` keeps only the groups; but small parameters, no state and no hooks."""
    twin = object.__new__(type(optimizer))
    memo: dict[int, Any] = {id(optimizer): twin, id(optimizer.state): defaultdict(dict)}
    generator = torch.Generator().manual_seed(1)
    for param in _params(optimizer):
        shape = [min(max(side, 1), 4) for side in param.shape]
        values = torch.rand(shape, generator=generator, device="cpu", dtype=torch.float32) + 0.5
        memo[id(param)] = torch.nn.Parameter(values.to(device))
    for name, value in vars(optimizer).items():
        if name.startswith("_optimizer_") and name.endswith("_hooks"):
            vars(twin)[name] = type(value)()
        elif name not in ("step", "_decay_schedule"):  # a scheduler's wrapper of `step` is bound to the original
            vars(twin)[name] = copy.deepcopy(value, memo)
    for group in twin.param_groups:
        group.update({name: False for name in ("capturable", "fused") if group.get(name)})
    return twin
