"""Searches, as functions of the losses so far. They know nothing of models or programs.

A schedule is written as a plain loop that asks for losses. `next_settings` turns any of them into a function from the
results so far to the settings to try next, so a search has no state, and a restart repeats it exactly.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from lit_adana.sweeps.search.bracketing import search

__all__ = ["Schedule", "next_settings", "search"]

Found = TypeVar("Found")
Schedule = Callable[[Callable[[list[Any]], list[float]]], Found]


class _UntriedError(Exception):
    pass


def next_settings(schedule: Schedule[Found], results: Sequence[tuple[Any, float]]) -> tuple[list[Any], Found | None]:
    """From (setting, loss) pairs: the settings that can be tried side by side now, or none and what was found."""

    def look_up(settings: list[Any]) -> list[float]:
        losses = [next((loss for tried, loss in results if tried == setting), None) for setting in settings]
        if None in losses:
            raise _UntriedError([setting for setting, loss in zip(settings, losses, strict=True) if loss is None])
        return [loss for loss in losses if loss is not None]

    try:
        return [], schedule(look_up)
    except _UntriedError as untried:
        return untried.args[0], None
