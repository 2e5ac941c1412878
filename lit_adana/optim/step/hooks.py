"""Around any optimizer's `step`: its wrappers, a hook before the update, and a note of the last step."""

import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer


def unwrapped(optimizer: Any) -> Any:
    """The optimizer inside Lightning's or accelerate's wrapper."""
    while getattr(getattr(optimizer, "optimizer", None), "param_groups", None) is optimizer.param_groups:
        optimizer = optimizer.optimizer
    return optimizer


def is_schedule_free(optimizer: Optimizer) -> bool:
    return callable(getattr(optimizer, "train", None)) and callable(getattr(optimizer, "eval", None))


def refuse_graph_capture(optimizer: Optimizer) -> None:
    if torch.cuda.is_available() and torch.cuda.is_current_stream_capturing():
        raise RuntimeError(
            f"{type(optimizer).__name__}.step() was called during a CUDA graph capture. Its rates and its decay change "
            "at every step, and a replay would repeat this step's for ever. Capture the forward and backward passes "
            "alone, and call step() outside the graph."
        )


class LastStep(NamedTuple):
    """What the state does not say of the last step, and `statistics` needs."""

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
