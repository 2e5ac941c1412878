"""One step of a whole-matrix method, for parameters of equal shape at once."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lit_adana.errors import InputError
from lit_adana.grouping import grouped
from lit_adana.optim.matrix.layout import layout_of
from lit_adana.optim.matrix.owners import EveryRank
from lit_adana.optim.matrix.products import fast_products
from lit_adana.optim.options import Group, step_dtype
from lit_adana.optim.rules import MASTER, MISSED, Rule, State
from lit_adana.optim.step import shards

_BATCH_ELEMENTS = 1 << 26  # a batch is copied several times over, so its size is limited


class Transformed(NamedTuple):
    direction: Tensor
    state: State  # the entries that have changed


class Directions(NamedTuple):
    """The outcome of a step that has not been stored yet."""

    directions: Tensor  # this rank's part of each parameter's, stacked
    elementwise_state: State  # stacked likewise
    matrix_state: dict[Tensor, State]  # of the parameters that this rank owns


def batch_length(elements: int, ranks: int) -> int:
    """How many parameters of this size go together: at least one for each rank, or some would stand idle."""
    return max(_BATCH_ELEMENTS // elements // ranks, 1) * ranks


def batches(params: list[Tensor], owners: EveryRank) -> Iterator[list[Tensor]]:
    for alike in grouped(params, lambda param: (param.shape, shards.sharding(param))).values():
        size = batch_length(alike[0].numel(), owners.ranks)
        yield from (alike[start : start + size] for start in range(0, len(alike), size))


def updates_done(rule: Rule, group: Group, param: Tensor, gradients_seen: int) -> int:
    """t, which is negative while the first gradients only set a matrix method up."""
    if not rule.matrix_method:
        return gradients_seen
    layout = layout_of(param.shape, group)
    return gradients_seen - rule.matrix_method.setup_steps(layout.rows, layout.columns, group)


def elementwise_names(rule: Rule) -> tuple[str, ...]:
    """The state that is shaped and sharded like the parameter."""
    if not rule.matrix_method:
        return rule.state_keys
    method = rule.matrix_method
    return tuple(dict.fromkeys([*method.final_rule(rule).state_keys, *method.elementwise_state]))


def shared_names(rule: Rule) -> tuple[str, ...]:
    """The state of a matrix that every rank has, whoever owns it."""
    return ("step", MISSED, MASTER, *elementwise_names(rule))


def matrix_state(rule: Rule, state: dict[str, Any]) -> State:
    """The rest, which the matrix's owner holds whole."""
    shared = shared_names(rule)
    return {name: value for name, value in state.items() if name not in shared}


def _checked(result: Any, matrices: Tensor) -> Transformed:
    found = Transformed(result, {}) if isinstance(result, Tensor) else Transformed(*result)
    if found.direction.shape != matrices.shape:  # which could be reshaped to fit, in silence
        raise InputError(f"transform returned {tuple(found.direction.shape)} for matrices of {tuple(matrices.shape)}.")
    return found


def directions(
    rule: Rule,
    group: Group,
    states: dict[Any, dict[str, Any]],
    t: int,
    *,
    owners: EveryRank,
    divisor: Tensor | None,
) -> Directions:
    """For the parameters that are the keys of `states`. Every rank must call this."""
    assert rule.matrix_method
    method, params = rule.matrix_method, list(states)
    shape, layout, owned = params[0].shape, layout_of(params[0].shape, group), owners.owned(params)
    with torch.autocast(params[0].device.type, enabled=False):
        grads = torch.stack(shards.local_parts([param.grad for param in params])).to(step_dtype(params[0]))
        if divisor is not None:
            grads /= divisor.to(grads.device)
        old = {
            name: torch.stack(shards.local_parts([s[name] for s in states.values()]))
            for name in method.elementwise_state
        }
        inputs, elementwise = method.before(grads, {name: old[name].to(grads.dtype) for name in old}, group)
        matrices = layout.split(owners.gather(params, inputs))
        del grads, old, inputs

        direction, changed = matrices, State()
        if owned:
            names = matrix_state(rule, states[owned[0]])
            stacked = {name: torch.cat([states[p][name] for p in owned]) for name in names}
            with fast_products(params[0].device):
                direction, changed = _checked(method.transform(matrices, stacked, rule, group, t), matrices)

        pieces = {name: value.split(layout.parts) for name, value in changed.items()}
        return Directions(
            owners.scatter(params, layout.join(direction, shape)),  # in which a rank that owns nothing takes part too
            elementwise,
            {param: {name: pieces[name][index] for name in pieces} for index, param in enumerate(owned)},
        )
