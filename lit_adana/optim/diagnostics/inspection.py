"""Looking inside an optimizer without changing it: its schedules, its next and its last update, its memory."""

import math
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer

from lit_adana.optim import rules
from lit_adana.optim.base import RuleOptimizer
from lit_adana.optim.decay import ScheduledAdamW
from lit_adana.optim.groups.roles import ROLES
from lit_adana.optim.matrix import batch
from lit_adana.optim.matrix.layout import layout_of
from lit_adana.optim.options import Group, is_fused, state_dtype, step_dtype
from lit_adana.optim.registry import create_optimizer
from lit_adana.optim.rules import MASTER, MISSED, TORCHS_KEYS, Coefficients, Direction, Rule
from lit_adana.optim.step import shards
from lit_adana.optim.step.hooks import last_step

# `advance` holds about twenty temporaries, so a tensor is looked at in slices: of the cache's size on a CPU, and
# elsewhere long enough to be worth a launch.
_CPU_SLICE, DEVICE_SLICE = 1 << 17, 1 << 23


class Preview(NamedTuple):
    """A slice of a parameter, and what the coming step will make of it."""

    before: Tensor
    after: Tensor
    direction: Direction
    coefficients: Coefficients


def rule_of(optimizer: Optimizer, group: Group, param: Tensor) -> Rule | None:
    """The rule that updates `param`, or None if the optimizer's arithmetic is not known here."""
    if isinstance(optimizer, RuleOptimizer):
        return optimizer._rule_for(group, param)
    return rules.ADAMW if isinstance(optimizer, ScheduledAdamW) else None


@torch.no_grad()
def preview(optimizer: Any, group: Group, param: Any) -> Iterator[Preview]:
    """The coming update of this rank's part of `param`, slice by slice. Needs a `rule_of`."""
    rule = rule_of(optimizer, group, param)
    assert rule is not None
    state, grad, divisor = optimizer.state.get(param, {}), shards.gradient(param), clip_divisor(optimizer)
    # Fused AdamW keeps each parameter's count on the device, and the schedule has the same count on the host.
    t = batch.updates_done(rule, group, param, int(group.get("decay_step", state.get("step", 0))))
    if rule.matrix_method:
        states = {param: optimizer._state_of(rule, group, param)}
        found = batch.directions(rule, group, states, t, owners=optimizer._owners, divisor=divisor)
        rule, grad, divisor = rule.matrix_method.final_rule(rule), found.directions, None
    c = rules.coefficients(rule, group, max(t, 0), state.get(MISSED, 0))
    grad_factor = c.grad_factor if divisor is None else c.grad_factor / divisor
    c = c._replace(grad_factor=grad_factor, decay_factor=c.decay_factor if t >= 0 else 1.0)
    for part in _slices(param):
        before = _precise(param, state, part)
        old = _averages(rule, state, part) if state else dict.fromkeys(rule.state_names, torch.zeros_like(before))
        yield Preview(before, *rules.advance(rule, before, _flat(grad, part), old, c), c)


def last_coefficients(optimizer: Any, group: Group, param: Tensor) -> Coefficients | None:
    """The scalars of the parameter's last update, or None if it has had none that is known here."""
    rule, state = rule_of(optimizer, group, param), optimizer.state.get(param)
    t = batch.updates_done(rule, group, param, int(group.get("decay_step", state["step"]))) if rule and state else 0
    if not rule or t < 1:
        return None
    lrs = dict(zip(map(id, optimizer.param_groups), last_step(optimizer).lrs, strict=False))
    return rules.coefficients(rule, group | {"lr": lrs.get(id(group), group["lr"])}, t - 1, state.get(MISSED, 0))


@torch.no_grad()
def review(optimizer: Any, group: Group, param: Any) -> Iterator[tuple[Tensor, Direction, Coefficients]]:
    """The last update of this rank's part of `param`, slice by slice: the parameter now, and what led to it.

    The direction `u` is right only for an elementwise rule, and while the step's gradient is at hand. Under SOAP the
    averages are those of the rotated basis, whole, and on the matrix's owner alone.
    """
    rule, state = rule_of(optimizer, group, param), optimizer.state.get(param)
    c = last_coefficients(optimizer, group, param)
    if not rule or not c or (rule.matrix_method and not state.keys() >= set(rule.state_names)):
        return
    divisor, grad = last_step(optimizer).divisor, None if rule.matrix_method else shards.gradient(param)
    settled = c._replace(m_rate=0.0, v_rate=0.0, v_floor=0.0, short_rate=0.0)  # they have taken the gradient in
    for part in _slices(state["m"] if rule.matrix_method else param):
        averages = _averages(rule, state, part)
        g = torch.zeros_like(next(iter(averages.values()))) if grad is None else _flat(grad, part)
        g = g if divisor is None else g / divisor.to(g.device)
        yield _precise(param, state, part), rules.direction(rule, g, averages, settled), c


def _slices(tensor: Tensor) -> list[slice]:
    """An empty shard has one too."""
    length = _CPU_SLICE if tensor.is_cpu else DEVICE_SLICE
    return [slice(start, start + length) for start in range(0, max(shards.local(tensor).numel(), 1), length)]


def _averages(rule: Rule, state: dict[str, Any], part: slice) -> rules.State:
    return {name: _flat(state[name if name in state else TORCHS_KEYS[name]], part) for name in rule.state_names}


def _precise(param: Tensor, state: dict[str, Any], part: slice) -> Tensor:
    rounded = _flat(param, part)
    return rules.precise(rounded, _flat(state[MASTER], part), param.dtype) if MASTER in state else rounded


def clip_divisor(optimizer: Optimizer) -> Tensor | None:
    """What the coming step will still divide the gradients by, inside `clipped_gradients`."""
    return getattr(optimizer, "_clip_divisor", None)


def _flat(tensor: Tensor, part: slice) -> Tensor:
    values = shards.local(tensor).detach().reshape(-1)[part]
    return values.to(step_dtype(values))


def schedule_values(optimizer: Optimizer) -> dict[str, float]:
    """lr, λ, α and β of the update just made, where the optimizer has them. It may be younger than the run."""
    groups = optimizer.param_groups
    group = next((group for group in groups if group.get("role") == "mlp"), groups[0])
    values, param = {"lr": float(group["lr"])}, group["params"][0]
    rule = rule_of(optimizer, group, param)
    t = int(group.get("decay_step", optimizer.state.get(param, {}).get("step", 1) if rule else 1)) - 1
    if "omega" in group and (rule or "decay_step" in group):
        values["lambda"] = rules.decay_rate(group, t + (group.get("convention") == "released"))
    if rule and rule.momentum:
        c = rules.coefficients(rule, group, t)
        return values | {"alpha": c.alpha_scale * (c.momentum_factor + rule.clipped), "beta": 1 - c.m_rate}
    beta = group.get("momentum", group.get("betas", [None])[0])
    return values if beta is None else values | {"beta": float(beta)}


class StateBytes(NamedTuple):
    elementwise: int  # sharded like the parameters
    matrices: int  # kept whole, by the rank that owns each matrix
    acts_on_matrices: bool
    packs_small_tensors: bool


def state_bytes(name: str, shapes: Iterable[tuple[str, tuple[int, ...]]], **options: Any) -> StateBytes:
    """The optimizer's state for float32 parameters with these roles and shapes.

    Someone else's optimizer is measured by one step on a small model, and taken to grow with the model.
    """
    params = {role: torch.nn.Parameter(torch.ones((64,) if role == "norm" else (64, 64))) for role in ROLES}
    optimizer: Any = create_optimizer(
        name, [{"params": [param], "role": role} for role, param in params.items()], lr=1e-3, **options
    )
    group_of = {param: group for group in optimizer.param_groups for param in group["params"]}
    if not isinstance(optimizer, RuleOptimizer):
        for param in params.values():
            param.grad = torch.ones_like(param)
        getattr(optimizer, "train", lambda: None)()  # a schedule-free optimizer refuses to step without it
        with warnings.catch_warnings(action="ignore"):
            optimizer.step()
    elementwise = matrices = 0.0
    for (role, shape), count in Counter(shapes).items():
        param = params[role]
        if not isinstance(optimizer, RuleOptimizer):
            tensors = [value for value in optimizer.state[param].values() if isinstance(value, Tensor) and value.ndim]
            elementwise += sum(tensor.nbytes for tensor in tensors) / param.numel() * math.prod(shape) * count
            continue
        rule = optimizer._rule_for(group_of[param], param)
        each = state_dtype(param, group_of[param]).itemsize * len(batch.elementwise_names(rule))
        elementwise += each * math.prod(shape) * count
        if rule.matrix_method:
            parts, rows, columns, _ = layout_of(shape, group_of[param])
            size = rule.matrix_method.state_size(rows, columns, rule, group_of[param])
            matrices += param.element_size() * parts * size * count
    acts_on_matrices = isinstance(optimizer, RuleOptimizer) and bool(optimizer._rules[1])
    packs = isinstance(optimizer, RuleOptimizer) and is_fused(optimizer.param_groups[0])
    return StateBytes(int(elementwise), int(matrices), acts_on_matrices, packs)
