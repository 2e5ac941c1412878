"""What a report has to say beside its numbers."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import pandas as pd

from lit_adana.grouping import grouped
from lit_adana.reports.reading.units import Units

# One optimizer at one size and budget, at its best setting. Its keys include the table's own columns.
PointRow = dict[str, Any]

_PLACES_SHOWN = 8


def named(context: str, series: str) -> str:
    return f"{series} [{context}]" if context else series


def size_of(point: PointRow) -> str:
    heads = point.get("heads")
    return f"{point['total_params']:,.0f} parameters" if pd.isna(heads) else f"{heads:.0f} heads"


class Remarks:
    """Warnings, each with all the places that it concerns, and the analyses that the table does not allow."""

    def __init__(self, units: Units | None = None) -> None:
        self.units = units or Units()
        self._places: dict[str, list[str]] = defaultdict(list)
        self.skipped: list[str] = []

    def warn(self, text: str, place: str) -> None:
        self._places[self.units.reworded(text)].append(place)

    def skip(self, text: str) -> None:
        self.skipped.append(self.units.reworded(text))

    def warn_at(self, text: str, points: Iterable[PointRow], detail: str = "") -> None:
        """`detail` follows each size, and is formatted with the point's fields."""
        for name, own in grouped(points, lambda point: named(point["context"], point["series"])).items():
            sizes = [size_of(point) + detail.format_map(point) for point in own]
            self.warn(text, f"{name} at {_some(sizes, ', ')}")

    @property
    def warnings(self) -> list[str]:
        return [f"{text}: {_some(places, '; ')}." for text, places in self._places.items()]


def _some(items: list[str], separator: str) -> str:
    items = list(dict.fromkeys(items))
    if len(items) > _PLACES_SHOWN:
        items[_PLACES_SHOWN:] = [f"and {len(items) - _PLACES_SHOWN} more"]
    return separator.join(items)
