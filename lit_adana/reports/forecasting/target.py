"""The run that is to be forecast, and whether some points of a table can speak for it."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lit_adana.errors import InputError, check_choice, check_range
from lit_adana.reports.judging.remarks import PointRow
from lit_adana.reports.reading.cells import parse_value
from lit_adana.reports.reading.units import Units

SIZE, RATIO, BATCH = range(3)  # the axes: the logarithms of the parameters, the tokens a parameter, and the batch

_FARTHEST = 1000  # times the table's largest size or budget
_VARIED, _NEAR = math.log(1.4), math.log(1.3)  # the least span that shows a trend, and how far off one value counts


class Target(NamedTuple):
    params: float
    tokens: float
    batch_size: float | None = None  # None for the pilots' own
    seq_len: float | None = None

    def described(self, units: Units) -> str:
        shape = {"batch_size": self.batch_size, "seq_len": self.seq_len}
        batch = "".join(f", {name} {value:,.12g}" for name, value in shape.items() if value)
        return f"{self.params:,.0f} parameters and {self.tokens:,.12g} {units.budget}{batch}"


def read_target(given: Mapping[str, Any], points: Sequence[PointRow], units: Units) -> Target:
    """Numbers may be text such as 1.3B. The budget goes by the table's unit, or by `tokens`."""
    values: dict[str, float] = {}
    for name, value in given.items():
        check_choice("forecast setting", name, dict.fromkeys(["params", units.budget, *Target._fields]))
        own = "tokens" if name == units.budget else name
        if own in values:
            raise InputError(f"The forecast is given its budget twice, as tokens and as {units.budget}. Keep one.")
        try:
            values[own] = parse_value("tokens", value) if isinstance(value, str) else value
        except InputError:
            raise InputError(f"The forecast's {name} must be a number such as 1.3B or 2e9, not {value!r}.") from None
        check_range(f"The forecast's {name}", values[own], "(0, inf)")
    if not values.keys() >= {"params", "tokens"}:
        raise InputError(f"A forecast needs the size and the budget, as in params=1B {units.budget}=100B.")
    for name, column in (("params", "total_params"), ("tokens", "tokens")):
        least, most = (end(point[column] for point in points) for end in (min, max))
        if not least / _FARTHEST <= values[name] <= most * _FARTHEST:
            raise InputError(
                f"The forecast's {units.reworded(name)}, {values[name]:,.12g}, lies more than a factor of "
                f"{_FARTHEST:,} from the table's {least:,.12g} to {most:,.12g}. No trend holds that far. Check the "
                "number, or run larger pilots."
            )
    return Target(**values)


class UnsupportedError(Exception):
    """The points cannot speak for the target. The message says which runs to add."""


class Frame:
    """The axes along which some points vary, and the target's place on them."""

    def __init__(self, points: Sequence[PointRow], target: Target, units: Units) -> None:
        sizes, tokens = (np.log([float(point[name]) for point in points]) for name in ("total_params", "tokens"))
        batches = np.log([point["batch_size"] if target.batch_size else 1.0 for point in points])
        places = np.column_stack([sizes, tokens - sizes, batches])
        wanted = np.log([target.params, target.tokens / target.params, target.batch_size or 1.0])
        self.axes: list[int] = []
        for axis in (SIZE, RATIO, BATCH):
            # An axis that follows the earlier ones, as the ratio does when all sizes get the same tokens, adds nothing.
            earlier = np.column_stack([np.ones(len(points) + 1), np.vstack([places, wanted])[:, self.axes]])
            followed = earlier @ np.linalg.lstsq(earlier[:-1], places[:, axis])[0]
            offset = wanted[axis] - followed[-1]
            if np.ptp(places[:, axis]) < _VARIED:
                offset = wanted[axis] - places[-1, axis]
            if np.ptp(places[:, axis] - followed[:-1]) >= _VARIED:
                self.axes.append(axis)
            elif abs(offset) > _NEAR:
                raise UnsupportedError(_runs_to_add(axis, places, wanted, units))
            elif axis == RATIO and SIZE in self.axes:
                wanted[SIZE] += offset / 2  # to the place of equal compute
        self.places, self.wanted = places[:, self.axes], wanted[self.axes]


def _runs_to_add(axis: int, places: np.ndarray, wanted: np.ndarray, units: Units) -> str:
    has, asked = math.exp(places[-1, axis]), math.exp(wanted[axis])
    step = 2 if asked > has else 0.5
    if axis == SIZE:
        return (
            f"there is one size only. Add runs at about {step * has:,.0f} and {step**2 * has:,.0f} parameters, with "
            f"as many {units.budget} a parameter"
        )
    if axis == RATIO:
        return (
            f"the target has {asked:.3g} {units.budget} a parameter, and the pilots do not vary that apart from the "
            f"size. Add runs with {asked:.3g} at the two smallest sizes"
        )
    return (
        f"the target's batch_size is {asked:,.0f}, and the pilots do not vary theirs apart from the size. Add runs "
        f"with {step**2 * has:,.0f}, or with the target's"
    )
