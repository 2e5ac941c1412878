"""A float32 state, and a float32 copy in which small steps add up, for 16-bit parameters."""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import torch
from torch import Tensor
from torch.optim import LBFGS, Optimizer

from lit_adana.optim.options import step_dtype
from lit_adana.optim.rules import MASTER, precise
from lit_adana.optim.step import shards
from lit_adana.optim.step.hooks import before_each_update


def saved_states(optimizer: Optimizer, state_dict: dict[str, Any]) -> Iterator[tuple[Tensor, dict[str, Any]]]:
    """Each parameter that has a state in `state_dict`, with that state."""
    keys = chain.from_iterable(group["params"] for group in state_dict["param_groups"])
    params = chain.from_iterable(group["params"] for group in optimizer.param_groups)
    for key, param in zip(keys, params, strict=True):
        if saved := state_dict["state"].get(key):
            yield param, saved


def averages_for(param: Tensor, saved: dict[str, Any]) -> dict[str, Tensor]:
    """Copies of a saved state's averages. torch's own load rounds them to the parameter's precision."""
    tensors = {name: value for name, value in saved.items() if isinstance(value, Tensor) and name != "step"}
    return {name: value.to(param.device, step_dtype(param), copy=True) for name, value in tensors.items()}


def step_in_float32(optimizer: Optimizer) -> None:
    """For torch's own optimizers, which would round away small steps and the decay. Any other is left as it is."""
    kinds = set(type(optimizer).__mro__) - {Optimizer}
    is_torchs = any(kind.__module__.startswith("torch.optim") for kind in kinds)
    # L-BFGS runs the model between its updates.
    if is_torchs and not isinstance(optimizer, LBFGS) and "_steps_in_float32" not in vars(optimizer):
        vars(optimizer)["_steps_in_float32"] = True
        _Float32Copies(optimizer)


class _Float32Copies:
    """Hooks that put each 16-bit parameter's copy into its place for the length of an update."""

    def __init__(self, optimizer: Optimizer) -> None:
        self._replaced: list[tuple[list[Tensor], int, Tensor]] = []  # a group's list, the place and the parameter
        self._loading: dict[str, Any] = {}
        before_each_update(optimizer, self._put_in)
        optimizer.register_step_post_hook(self._take_out)
        optimizer.register_load_state_dict_pre_hook(lambda _, state_dict: self._loading.update(state_dict))
        optimizer.register_load_state_dict_post_hook(self._after_load, prepend=True)

    @torch._disable_dynamo
    @torch.no_grad()
    def _put_in(self, optimizer: Optimizer) -> None:
        for group in optimizer.param_groups:
            for index, param in enumerate(group["params"]):
                grad = shards.gradient(param)  # which also lays it out as torch's step needs it
                if grad is None or param.element_size() >= 4:
                    continue
                state, wide = optimizer.state.pop(param, {}), param.float()
                if MASTER in state:
                    wide = precise(wide, state.pop(MASTER), param.dtype)
                if any(isinstance(value, Tensor) and value.dtype == param.dtype for value in state.values()):
                    state |= averages_for(param, state)  # of steps from before these hooks
                wide.grad = grad.float()
                group["params"][index], optimizer.state[wide] = wide, state
                self._replaced.append((group["params"], index, param))

    @torch._disable_dynamo
    @torch.no_grad()
    def _take_out(self, optimizer: Optimizer, *_: Any) -> None:
        while self._replaced:
            params, index, param = self._replaced.pop()
            wide, params[index] = params[index], param
            wide.grad = None
            param.copy_(wide)
            optimizer.state[param] = optimizer.state.pop(wide) | {MASTER: wide}

    def _after_load(self, optimizer: Optimizer) -> None:
        for param, saved in saved_states(optimizer, self._loading):
            if param.element_size() < 4:
                optimizer.state[param].update(averages_for(param, saved))
        self._loading.clear()
