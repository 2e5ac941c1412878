"""The levels that `tune` may give each setting of a trial."""

import re
import warnings
from typing import Any

import numpy as np

from lit_adana.errors import InputError
from lit_adana.grouping import listed
from lit_adana.sweeps.names import is_number
from lit_adana.sweeps.search.bracketing import rounded
from lit_adana.sweeps.search.descent import Coordinate, learning_rates
from lit_adana.sweeps.spec import Range
from lit_adana.sweeps.trials.trial import Trial, Trials

_RANGE_STEPS, _RANGE_STRIDE = 32, 8
_SAME_BUDGET = 0.05
_NAMED_AS_A_COUNT = re.compile(
    r"(^|[._-])((n|num)[_-]\w+|steps|iters|iterations|epochs|batch|size|count|every|interval|freq|frequency|period"
    r"|rank|tokens|len|length|k)$"
)


def tuning_space(trials: Trials, trial: Trial) -> dict[str, Coordinate]:
    """The settings of `tune` that this trial's optimizer has. Every level is checked before anything is trained."""
    lr = trials.sweep.lr
    space = {"lr": learning_rates() if lr == "search" else Coordinate(tuple(sorted(map(float, listed(lr)))), True)}
    for column, choice in trials.sweep.tuned.items():
        if column not in trial.tunable:
            continue
        whole = isinstance(choice, Range) and _is_count(trials, trial, column, choice)
        space[column] = coordinate(choice, trial.tunable[column], whole=whole)
        ends = [_level(end, whole) for end in (choice.low, choice.high)] if isinstance(choice, Range) else choice
        for value in ends:
            other = trials.varied(trial, {column: value})
            is_same_model = (other.size[:2], other.vocab_size) == (trial.size[:2], trial.vocab_size)
            if not is_same_model or abs(other.size.tokens / trial.size.tokens - 1) > _SAME_BUDGET:
                raise InputError(
                    f"tune: {column}={value} changes the model or the number of tokens, so its loss could not be "
                    "compared with the others. Make it an axis, or set the budget by tokens_per_param."
                )
    return space


def _is_count(trials: Trials, trial: Trial, column: str, choice: Range) -> bool:
    """Never by how a number is written: 4 and 4.0 give one search."""
    if choice.whole is not None:
        return choice.whole
    if declared := trials.declared_type(trial, column):
        return declared is int
    numbers = [choice.low, choice.high, *filter(is_number, [trial.tunable[column]])]
    if any(number % 1 for number in numbers) or choice.high - choice.low <= 1:
        return False
    whole = bool(_NAMED_AS_A_COUNT.search(column))
    warnings.warn(
        f"{column} is searched over {'whole' if whole else 'real'} numbers. "
        f"If that is wrong, add `whole: {str(not whole).lower()}` to its range.",
        stacklevel=1,
    )
    return whole


def _level(value: float, whole: bool) -> float:
    return round(value) if whole else rounded(value)


def coordinate(choice: Range | list[Any], own: Any, *, whole: bool = False) -> Coordinate:
    """The trial's own value is a level too, since the search starts from it."""
    stride = 1
    if isinstance(choice, Range):
        spaced = (np.geomspace if choice.log else np.linspace)(choice.low, choice.high, _RANGE_STEPS + 1)
        levels = [_level(value, whole) for value in spaced]
        choice, stride = levels, max(len(set(levels)) * _RANGE_STRIDE // _RANGE_STEPS, 1)
    distinct = [value for index, value in enumerate([own, *choice]) if value not in [own, *choice][:index]]
    ordered = all(map(is_number, distinct))
    return Coordinate(tuple(sorted(distinct) if ordered else distinct), ordered, stride if ordered else 1)
