"""Which options an optimizer has, and of what kind, also where its signature does not say."""

import inspect
import re
from contextlib import suppress
from typing import Any

import torch

from lit_adana.optim import create_optimizer
from lit_adana.optim.catalog import BUILT_IN
from lit_adana.optim.registry import default_options, find_factory, takes_any_keyword


def options_of(name: str, given: dict[str, Any], candidates: dict[str, Any]) -> dict[str, Any]:
    """Each option with its default. A factory with **keywords also has those of `candidates` that it accepts.

    Their defaults are read off the optimizer that it builds, or else are the candidates themselves.
    """
    options = default_options(name)
    for option, value in candidates.items() if takes_any_keyword(name) else ():
        with suppress(TypeError, ValueError, KeyError):
            if option not in options and _built(name, given | {option: value}):
                options[option] = value
                options[option] = _built(name, given).param_groups[0].get(option, value)
    return options


def _built(name: str, options: dict[str, Any]) -> torch.optim.Optimizer:
    groups = [{"params": [torch.nn.Parameter(torch.zeros(2, 2))], "role": "mlp"}]
    options = {option: value for option, value in options.items() if option != "roles"}
    return create_optimizer(name, groups, lr=1e-3, total_steps=1000, **options)


def option_type(name: str, option: str) -> type | None:
    """By its annotation, by a built-in option of the same name, or by a trial. A default written 4 says nothing."""
    parameter = inspect.signature(find_factory(name)).parameters.get(option)
    if parameter and (words := set(re.findall(r"\b(int|float)\b", str(parameter.annotation)))):
        return float if "float" in words else int
    if option == "omega":  # whose default follows from the learning rate
        return float
    defaults = (default_options(other).get(option) for other in BUILT_IN)
    if known := next((type(default) for default in defaults if type(default) in (int, float)), None):
        return known
    own = parameter.default if parameter else None
    return int if type(own) is int and _steps_with(name, {}) and not _steps_with(name, {option: float(own)}) else None


def _steps_with(name: str, options: dict[str, Any]) -> bool:
    try:
        optimizer = _built(name, options)
        (param,) = optimizer.param_groups[0]["params"]
        param.grad = torch.ones_like(param)
        optimizer.step()
    except Exception:  # the code is someone else's, and can fail in any way
        return False
    return True
