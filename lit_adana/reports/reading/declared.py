"""The table of a sweep with a `command`, whose columns have the user's own names.

Its `tunable`, read as `tuned`, lists the settings of which the best is taken, and `varied` those that tell runs apart.
"""

import math
from collections import defaultdict
from typing import Any

from lit_adana.analysis.runs import CONTEXT, OPTIONS, SETTING
from lit_adana.reports.reading.cells import PREFIXES, column_names, parse_value
from lit_adana.reports.reading.logged import Row

_SIZES = ("params", "total_params", "non_embedding_params")
_AMOUNTS = (*_SIZES, "tokens", "steps", "flops", "pfh")


def adopt_declared_settings(rows: list[Row]) -> set[str]:
    """Give each listed setting a column that the analysis knows. Returns their names."""
    tuned, varied = (_listed(rows, column) for column in ("tuned", "varied"))
    optimizers, adopted = {row.values.get("optimizer") for row in rows}, set()
    for name in tuned + varied:
        own = column_names([name], {})[0]
        if name.startswith(PREFIXES) or (name == own and name in (*OPTIONS, *CONTEXT)):
            continue
        having = [(row, value) for row in rows if (value := _value(row, name, own)) is not None]
        is_shared = name not in tuned and {row.values.get("optimizer") for row, _ in having} == optimizers
        column = f"{SETTING if is_shared else 'optimizer_args.'}{name}"
        adopted.add(own)
        for row, value in having:
            row.values[column] = value
            row.unused.pop(own, None)
            if name in row.values.get("tuned", "").split():
                row.values["tuned"] += f" {column}"
    return adopted


def _listed(rows: list[Row], column: str) -> list[str]:
    texts = {text for row in rows if isinstance(text := row.values.get(column), str)}
    return sorted({name for text in texts for name in text.split()})


def _value(row: Row, name: str, own: str) -> Any:
    if own not in row.unused:
        return row.values.get(own)
    value = parse_value(f"optimizer_args.{name}", row.unused[own])
    return value if value == value else row.unused[own]  # "none" is a word here, and not a missing number


def without_sizeless_failures(rows: list[Row], notes: list[str]) -> list[Row]:
    """A program that reports its own size may fail before it does. That run takes its like's, or is left out."""

    def point(row: Row) -> str:
        settings = {name: value for name, value in row.values.items() if name.startswith(SETTING)}
        return str((sorted(settings.items()), [row.values.get(name) for name in CONTEXT]))

    finished = defaultdict(list)
    for row in rows:
        if math.isfinite(row.values.get("val_loss", math.nan)):
            finished[point(row)].append({name: row.values[name] for name in _AMOUNTS if name in row.values})
    kept = []
    for row in rows:
        given = {name: row.values[name] for name in _AMOUNTS if name in row.values}
        alike = [amounts for amounts in finished[point(row)] if amounts | given == amounts]
        if alike and all(amounts == alike[0] for amounts in alike):
            row.values.update(alike[0])
        is_sized = row.values.keys() & _SIZES and row.values.keys() & {*_AMOUNTS[3:], "tokens_per_param"}
        if is_sized or math.isfinite(row.values.get("val_loss", math.nan)):
            kept.append(row)
    if len(kept) < len(rows):
        notes.append(f"{len(rows) - len(kept)} runs that failed before they reported their size were left out.")
    return kept
