"""Optimizer states of earlier releases. They have no version, so their keys tell."""

from collections.abc import Iterable
from typing import Any

import torch

Group = dict[str, Any]

# Up to release 88d4ca2, ADanaW and MuonDanaW kept their averages under ADana's names.
DROP_IN_KEYS = {"short": "exp_avg", "v": "exp_avg_sq", "m": "long_avg"}


def drop_in_states(states: dict[Any, Any], groups: Iterable[Group]) -> dict[Any, Any]:
    """Each parameter's state under torch's names. `states` is keyed as the groups list their parameters."""
    current = dict(states)
    for group in groups:
        for key in group["params"]:
            state = states.get(key, {})
            if "m" in state and state.keys() & {"short", "momentum_buffer"}:
                current[key] = _drop_in_state(state, group)
    return current


def _drop_in_state(old: dict[str, Any], group: Group) -> dict[str, Any]:
    state = {DROP_IN_KEYS.get(name, name): value for name, value in old.items()}
    steps = int(old["step"])
    state["step"] = torch.tensor(float(steps), dtype=torch.float32, device="cpu")
    if "v" in old and "betas" in group:
        state["exp_avg_sq"] = old["v"] * (1 - float(group["betas"][1]) ** steps)
    return state


def is_of_adana(groups: Iterable[Group]) -> bool:
    """Up to release 88d4ca2, `from_adamw` gave ADana by default, and saved such groups."""
    return all("convention" in group and "clipsnr" not in group for group in groups)
