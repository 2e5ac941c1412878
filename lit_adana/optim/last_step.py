"""What an optimizer's state does not say of its last step, and `statistics` needs."""

import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor
from torch.optim import Optimizer


class LastStep(NamedTuple):
    lrs: tuple[float, ...] = ()  # a scheduler may have moved on since
    divisor: Tensor | None = None  # of the gradients, which the step applied without changing them
    gradient: Any = None  # a weak reference to one of them
    version: int = 0


def note_step(optimizer: Optimizer, divisor: Tensor | None = None) -> None:
    lrs, grad = tuple(float(group["lr"]) for group in optimizer.param_groups), _first_gradient(optimizer)
    watched = () if grad is None else (weakref.ref(grad), grad._version)
    vars(optimizer)["_last_step"] = LastStep(lrs, divisor, *watched)


def last_step(optimizer: Optimizer) -> LastStep:
    return vars(optimizer).get("_last_step", LastStep())


def gradients_are_at_hand(optimizer: Optimizer) -> bool:
    """Whether they are still those of the last step. Of another package's optimizer, any are taken to be."""
    last, grad = last_step(optimizer), _first_gradient(optimizer)
    return grad is not None and (last.gradient is None or (last.gradient() is grad and grad._version == last.version))


def _first_gradient(optimizer: Optimizer) -> Tensor | None:
    return next((p.grad for group in optimizer.param_groups for p in group["params"] if p.grad is not None), None)


def before_each_update(optimizer: Optimizer, task: Callable[[Optimizer], None]) -> Any:
    """Run `task` once the gradients are final: Lightning forms and clips them inside `step`. Returns the handle."""

    def hook(stepping: Optimizer, args: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        closure = keywords.get("closure", args[1] if len(args) > 1 else None)
        if not callable(closure):
            return task(stepping)

        def closure_then_task() -> Any:
            loss = closure()
            task(stepping)
            return loss

        if "closure" in keywords:
            return args, keywords | {"closure": closure_then_task}
        return (args[0], closure_then_task, *args[2:]), keywords

    return optimizer.register_step_pre_hook(hook)
