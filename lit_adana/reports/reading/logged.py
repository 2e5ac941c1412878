"""Tables that hold whole training curves: a row for each logged step, or a column for each run."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from lit_adana.analysis.budgets import SAME_TOKENS
from lit_adana.analysis.runs import SIZE
from lit_adana.analysis.selection import Record
from lit_adana.errors import InputError
from lit_adana.grouping import grouped
from lit_adana.reports.reading.cells import KNOWN, check_known, column_names, is_known, parse_value, plain

_ALONG_A_RUN = ("step", "val_loss", "score", "status", "tokens", "flops", "pfh", "hours", "hardware", "lr", "diverged")
_BUDGETS = ("tokens", "tokens_per_param", "flops", "pfh", "steps")
_X_AXES = ("step", "tokens", "flops", "pfh", "hours")
_EXAMPLE = "'{optimizer}-{params}-{tokens}'"
_STOPPED_EARLY, _MOST_CHECKPOINTS = 0.95, 100
_NUMBER = r"\d+(?:\.\d+)?(?:e[-+]?\d+)?"


class Row(NamedTuple):
    line: int
    values: Record  # without the cells that are empty
    unused: dict[str, str]  # the columns that have no meaning here

    def key(self, names: Iterable[str]) -> tuple[str, ...]:
        """Its values of these columns as text, so that NaN equals NaN."""
        return tuple(str(self.values.get(name)) for name in names)


def last_steps(rows: list[Row], notes: list[str]) -> list[Row]:
    """One row for each run, as of the last step that has a loss; or at a constant learning rate, one a checkpoint."""
    runs = _runs(rows)
    if len(runs) == len(rows):
        return rows
    ends, checkpoints = [], []
    for run in runs:
        if own := _checkpoints(run):
            checkpoints += own
        else:
            ends.append(_end_of(run))
    if ends:
        notes.append(
            f"The table has a row for each logged step. The last one of each of its {len(ends)} runs was used. "
            "If their learning rate was constant, --assume schedule=constant makes each checkpoint a point."
        )
    if checkpoints:
        notes.append(f"At a constant learning rate each checkpoint is a point, and {len(checkpoints)} were used.")

    # Where the tokens are the planned budget, only the step shows that a run did not get there.
    for alike in _grouped(ends, [*_BUDGETS, *SIZE, "params", "heads", "batch_size", "seq_len"]):
        furthest = max(0, *(row.values.get(name, 0) for row in alike for name in ("step", "steps")))
        for row in alike:
            has_loss = math.isfinite(row.values.get("val_loss", math.nan))
            if has_loss and row.values.keys() & _BUDGETS and row.values.get("step", 0) < _STOPPED_EARLY * furthest:
                row.values["status"] = "stopped early"
    return ends + checkpoints


def _checkpoints(rows: list[Row]) -> list[Row]:
    """With no decay to come, a run that stopped at a checkpoint would have ended at its loss. Empty for any other."""
    whole = _end_of(rows)
    measured = sorted((row for row in rows if "val_loss" in row.values), key=lambda row: -row.values.get("step", 0))
    measured = [row for row in measured if all(row.values.get(name, 1) > 0 for name in _X_AXES)]
    budgets = [name for name in _BUDGETS if name in whole.values] or ["step"]
    is_counted_along = all(len({row.values.get(name) for row in measured}) > 1 for name in budgets)
    if whole.values.get("schedule") != "constant" or not is_counted_along:
        return []
    # Closer ones would be merged as repeats of one budget, and hundreds of them say no more than dozens.
    span = measured[0].values.get(budgets[0], 1) / measured[-1].values.get(budgets[0], 1)
    spread_out = span ** (1 / _MOST_CHECKPOINTS) if len(measured) > _MOST_CHECKPOINTS else 1
    gap, kept = max(SAME_TOKENS, spread_out), measured[:1]
    for row in measured[1:]:
        if row.values.get(budgets[0], math.inf) * gap < kept[-1].values.get(budgets[0], 0):
            kept.append(row)
    changing = {*_ALONG_A_RUN, *_BUDGETS} - {"lr"}
    settings = {name: value for name, value in whole.values.items() if name not in changing}
    return [row._replace(values=row.values | settings | {"checkpoint": True}) for row in kept]


def _grouped(rows: Iterable[Row], names: list[str]) -> list[list[Row]]:
    return list(grouped(rows, lambda row: row.key(names)).values())


def _repeats_a_step(rows: list[Row]) -> bool:
    steps = [row.values.get("step") for row in rows if "val_loss" in row.values]
    return len(set(steps)) < len(steps)


def _changes_a_setting(rows: list[Row]) -> bool:
    """Then the name is shared by several runs, as the number of a repeat is."""
    settings = {(name, str(value)) for row in rows for name, value in row.values.items() if name not in _ALONG_A_RUN}
    return len(settings) > len({name for name, _ in settings})


def _runs(rows: list[Row]) -> list[list[Row]]:
    if all("run" in row.values for row in rows):
        named = _grouped(rows, ["run"])
        if not any(_repeats_a_step(run) or _changes_a_setting(run) for run in named):
            return named
    if len({row.values.get("step") for row in rows}) == 1:
        return [[row] for row in rows]
    runs = []
    for alike in _grouped(rows, sorted({name for row in rows for name in row.values} - set(_ALONG_A_RUN))):
        # The lr and the tokens may be settings that tell runs apart, or values that were logged along one.
        splits = (_grouped(alike, names) for names in ([], ["lr"], ["tokens"], ["lr", "tokens"]))
        parts = next((parts for parts in splits if not any(map(_repeats_a_step, parts))), None)
        if parts and len(parts) == 1 and len(alike) < 5:  # too few rows for a logged schedule
            parts = _grouped(alike, ["lr"])
        if parts is None and ("run" in alike[0].values or len({row.values.get("step") for row in alike}) == 1):
            # A resumed run logs some steps twice; repeats without a seed have one row each.
            parts = [alike] if "run" in alike[0].values else [[row] for row in alike]
        if parts is None:
            raise InputError(
                f"line {alike[0].line}: several runs have these settings and log the same steps. "
                "Say which column names the run, with --columns run=NAME."
            )
        runs += parts
    return runs


def _end_of(rows: list[Row]) -> Row:
    rows = sorted(rows, key=lambda row: row.values.get("step", -1))
    last = max((index for index, row in enumerate(rows) if "val_loss" in row.values), default=len(rows) - 1)
    values: Record = {}
    for row in [*rows[last + 1 :], *rows[: last + 1]]:
        values |= row.values
    if rates := [row.values["lr"] for row in rows if row.values.get("lr", 0) > 0]:
        values["lr"] = max(rates)  # a logged schedule's peak
    if states := [row.values["status"] for row in rows if "status" in row.values]:
        values["status"] = states[-1]
    return rows[last]._replace(values=values)


class Wide(NamedTuple):
    """A header with one column along the run, such as the step, and a column of losses for each run."""

    across: dict[int, str]
    runs: dict[int, str]

    def rows(self, line: int, cells: list[str]) -> list[Row]:
        filled = {index: cell for index, cell in enumerate(cells) if cell.strip()}
        place = {name: parse_value(name, filled[index]) for index, name in self.across.items() if index in filled}
        place.setdefault("step", next(iter(place.values()), math.nan))
        return [
            Row(line, place | {"run": run, "val_loss": parse_value("val_loss", filled[index])}, {})
            for index, run in self.runs.items()
            if index in filled
        ]


def wide_header(cells: list[str], renamed: Mapping[str, str]) -> Wide | None:
    """As Weights & Biases writes it, "RUN - METRIC", or with the runs' names alone."""
    names = column_names(cells, renamed)
    across = {index: name for index, name in enumerate(names) if name in _X_AXES}
    rest = {i: cell.strip() for i, cell in enumerate(cells) if i not in across and cell.strip()}
    rest = {i: cell for i, cell in rest.items() if not cell.upper().endswith(("__MIN", "__MAX"))}
    if not across or not rest or any(is_known(names[index]) for index in rest):
        return None
    split = {index: cell.rpartition(" - ") for index, cell in rest.items() if " - " in cell}
    if not split:
        are_runs = len(rest) > 1 and not any("loss" in plain(cell) for cell in rest.values())
        return Wide(across, rest) if are_runs else None
    metrics = list(dict.fromkeys(metric for _, _, metric in split.values() if not plain(metric).endswith("step")))
    chosen = [metric for metric in metrics if column_names([metric], renamed) == ["val_loss"]]
    if not chosen and "val_loss" not in renamed.values():
        chosen = [metric for metric in metrics if re.search("(val|test).*loss|loss.*(val|test)", plain(metric))]
    if len(chosen) != 1:
        raise InputError(f"Say which of {', '.join(metrics)} is the loss, with --columns val_loss=NAME.")
    runs = {index: run for index, (run, _, metric) in split.items() if metric == chosen[0]}
    if len(set(runs.values())) < len(runs):
        raise InputError("Two columns are of runs with the same name. Rename one.")
    return Wide(across, runs)


def settings_in_name(name: str, pattern: str | None) -> Record:
    """By a pattern such as "{optimizer}-{params}"; or else from parts such as lr=0.01, seed3 and 130M."""
    if pattern:
        pieces = re.split(r"\{([^{}]*)\}", pattern)
        fields = pieces[1::2]
        for field in filter(None, fields):
            check_known("--run_names", field)
        free_text = ("", "optimizer", "schedule", "decay")
        groups = [r"(.+?)" if field in free_text else rf"({_NUMBER}[a-z]?|\w+?)" for field in fields]
        expression = "".join(re.escape(text) + group for text, group in zip(pieces[::2], [*groups, ""], strict=True))
        if not (found := re.fullmatch(expression, name, re.IGNORECASE)):
            raise InputError(f"--run_names: the run {name!r} does not fit {pattern!r}.")
        return {field: parse_value(field, text) for field, text in zip(fields, found.groups(), strict=True) if field}

    keys = "|".join(sorted(KNOWN - {"optimizer", "run", "step", "status", "stage"}, key=len, reverse=True))
    part = re.compile(
        rf"(?:^|[\s,_-]+)(?:({keys})[=:_-]?({_NUMBER}[kmbt]?)|(\d+(?:\.\d+)?[mb]))(?=$|[\s,_-])", re.IGNORECASE
    )
    settings: Record = {}
    for key, value, size in part.findall(name):
        if (key := key.lower() or "params") in settings:
            raise InputError(f"The name {name!r} is ambiguous. Give its form, as in --run_names {_EXAMPLE}.")
        settings[key] = parse_value(key, value or size)
    rest = re.sub(r"^optimi[sz]er[=:]", "", part.sub("", name).strip(" ,_-"))
    return settings | ({"optimizer": rest} if rest else {})
