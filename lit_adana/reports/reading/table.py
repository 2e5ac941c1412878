"""Reading a results table, as a sweep, a spreadsheet or a tracker wrote it."""

import functools
import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from lit_adana.analysis.runs import context_columns, option_columns, with_labels
from lit_adana.analysis.selection import Record
from lit_adana.errors import InputError
from lit_adana.grouping import grouped
from lit_adana.reports.reading.cells import (
    FINISHED,
    UNFINISHED,
    check_known,
    column_names,
    completed,
    is_known,
    parse_value,
    plain,
)
from lit_adana.reports.reading.declared import adopt_declared_settings, without_sizeless_failures
from lit_adana.reports.reading.logged import Row, Wide, last_steps, settings_in_name, wide_header
from lit_adana.reports.reading.units import MAXIMIZED, adopt_budget, is_budget, set_scores_aside, with_scores_as_losses
from lit_adana.tables import Line, Runs
from lit_adana.text import check_encoding

_NARROWED = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F) if chr(wide).isalnum() or chr(wide) in "．－"}
_SUMMARY_ROWS = ("total", "totals", "grand total", "sum", "average", "mean")
_HYPERPARAMETER = re.compile(
    r"decay|^wd$|warm|beta|epsilon|batch|^bs$|clip|dropout|(^|_)lr(_|$)|learning_rate|schedule"
)
_OF_AN_ATTEMPT = ("made_with", "val_loss", "score", "status", "run", "hours", "hardware", "step", "given_pfh")
_BROKE = re.compile("fail|error")


class _Header(NamedTuple):
    lines: list[Line]  # below it
    cells: list[str]
    names: list[str]
    wide: Wide | None


def read_table(
    source: Path | pd.DataFrame | Runs,
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    *,
    assume: Mapping[str, str] | None = None,
    tune: Sequence[str] = (),
    run_names: str | None = None,
    maximize: str | None = None,
) -> tuple[pd.DataFrame, list[str]]:
    """The labelled runs of a CSV or a sweep folder, and notes on what was left out. The rest are `report`'s flags."""
    check_encoding(encoding)
    columns = dict(columns or {})
    if maximize and plain(columns.setdefault("val_loss", maximize)) != plain(maximize):
        raise InputError(f"--maximize judges {maximize}, and --columns {columns['val_loss']}. Keep one.")
    renamed, assumed = _checked_mapping(columns), _checked_assumptions(assume or {})
    knows_optimizer = "optimizer" in assumed or "{optimizer}" in (run_names or "")
    required = ["val_loss"] if knows_optimizer else ["val_loss", "optimizer"]
    given = _as_runs(source, encoding, lambda cells: _is_header(_narrowed(cells), renamed, required))
    path, header = given.name, _checked_header(given, renamed, required)
    _check_last_row(given)
    tuned = [_tuned_column(name, header, renamed, path) for name in tune if plain(name) not in ("lr", "learning_rate")]
    unused = [c.strip() for c, name in zip(header.cells, header.names, strict=True) if c.strip() and not is_known(name)]
    notes: list[str] = []

    if run_names and not header.wide and "run" not in header.names:
        raise InputError(f"--run_names needs a column of names in {path}. Map it with --columns run=NAME.")
    named = functools.cache(lambda name: settings_in_name(name, run_names) if run_names or header.wide else {})
    rows = list(_rows(header, required, path, notes))
    swept_for = {row.values.pop(MAXIMIZED) for row in rows if MAXIMIZED in row.values}
    if swept_for and "val_loss" not in columns:  # a sweep's table says which of its columns is the score
        score = min(swept_for)
        return read_table(given, columns, encoding, assume=assume, tune=tune, run_names=run_names, maximize=score)
    for row in rows:
        if "tunable" in row.values:  # what a search never varied may still differ between optimizers
            row.values["tuned"] = row.values.pop("tunable")
        with _at(path, row.line):
            for name, value in (assumed | named(row.values.get("run", ""))).items():
                if row.values.get(name, math.nan) != row.values.get(name):  # it is absent, or NaN
                    row.values[name] = value
    with _at(path):
        budget_unit = adopt_budget(rows, columns)
    declared = adopt_declared_settings(rows)
    unused = [cell for cell in unused if plain(cell) not in declared and not is_budget(plain(cell), budget_unit)]
    if unused and not header.wide:
        notes.insert(0, f"These columns were not used: {', '.join(unused)}.")
    if maximize:
        set_scores_aside(rows)
    if "varied" in header.names:
        rows = without_sizeless_failures(rows, notes)
    elif header.wide or "step" in header.names:
        try:
            rows = last_steps(rows, notes)
        except InputError as error:
            raise InputError(f"{path}, {error}") from None
    runs, empty = [], dict.fromkeys(filter(is_known, header.names), math.nan)
    for row in rows:
        if header.wide and "step" not in header.wide.across.values():
            del row.values["step"]  # it only gave the order
        with _at(path, row.line):
            runs.append(row._replace(values=completed(empty | row.values)))
    if header.wide and runs:
        example = runs[0].values
        read = ", ".join(f"{name}={value}" for name, value in named(example["run"]).items())
        notes.append(f"Settings were read from the runs' names: {example['run']} gave {read}. See --run_names.")
    table = _labelled(_finished(_without_repeated_failures(runs, notes), path, notes), tuned, path)
    table = with_scores_as_losses(table, maximize) if maximize else table
    table = table if budget_unit == "tokens" else table.assign(budget_unit=budget_unit)
    return table, notes + _names_that_look_alike(table["optimizer"].unique())


def _as_runs(source: Path | pd.DataFrame | Runs, encoding: str | None, is_header: Callable[[list[str]], bool]) -> Runs:
    if isinstance(source, Path):
        return Runs.read(source / "results.csv" if source.is_dir() else source, is_header, encoding)
    if isinstance(source, pd.DataFrame):
        return Runs.parse(source.to_csv(index=any(source.index.names)), "The DataFrame", is_header)
    return source


def _narrowed(cells: list[str]) -> list[str]:
    """Without full-width characters, and without the NULs that fixed-width exports leave."""
    return [(cell if cell.isascii() else cell.translate(_NARROWED)).replace("\0", "") for cell in cells]


def _check_last_row(runs: Runs) -> None:
    """A copy that was interrupted ends inside a row, where 2.5 may be the beginning of 2.59."""
    if not (runs.is_unended and runs.lines):
        return
    before, last = [runs.header, *(line.cells for line in runs.lines[-2:])][-2:]
    is_remark = not any(last) or last[0].casefold().startswith(("#", *_SUMMARY_ROWS))
    if len(last) < len(before) == len(runs.header) and not is_remark:
        raise InputError(
            f"{runs.name} ends in the middle of a row, so it was cut short. Copy it again, or remove that row."
        )


def _names_that_look_alike(names: Iterable[str]) -> list[str]:
    alike = grouped(names, lambda name: re.sub(r"\x1b\[[\d;]*m|</?\w+>|[\W_]", "", name))
    return [
        f"{' and '.join(map(repr, group))} count as different optimizers. If they are one, spell them alike."
        for letters, group in alike.items()
        if letters and len(group) > 1
    ]


@contextmanager
def _at(path: str, line: int | None = None) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}, line {line}: {error}" if line else f"{path}: {error}") from None


def _checked_mapping(columns: Mapping[str, str]) -> dict[str, str]:
    renamed: dict[str, str] = {}
    for ours, theirs in columns.items():
        check_known("--columns", ours)
        if renamed.setdefault(plain(theirs), ours) != ours:
            raise InputError(f"--columns maps {theirs!r} twice, to {renamed[plain(theirs)]} and to {ours}. Keep one.")
    return renamed


def _checked_assumptions(assume: Mapping[str, str]) -> Record:
    for name in assume:
        check_known("--assume", name)
    if {"val_loss", "step"} & assume.keys():
        raise InputError("--assume cannot give the loss or the step, which must come from the table.")
    try:
        return {name: parse_value(name, text) for name, text in assume.items()}
    except InputError as error:
        raise InputError(f"--assume: {error}") from None


def _tuned_column(name: str, header: _Header, renamed: Mapping[str, str], path: str) -> str:
    """By our name or the file's. A column that is not ours becomes an option of the optimizer."""
    theirs, ours = [plain(cell) for cell in header.cells], column_names([name], renamed)[0] or plain(name)
    if ours in ("optimizer", "seed", "val_loss", "tokens", "params", "total_params", "non_embedding_params", "heads"):
        raise InputError(f"--tune: {name} is not a setting of which the best can be taken.")
    spellings = [column for column in header.names if is_known(column) and ours in (column, column.rpartition(".")[2])]
    if spellings or (header.wide and is_known(ours)):
        return (spellings or [ours])[0]
    if plain(name) not in theirs:
        present = ", ".join(map(str.strip, header.cells[:30]))
        raise InputError(f"--tune: {path} has no column {name!r}. It has: {present}.")
    header.names[theirs.index(plain(name))] = f"optimizer_args.{plain(name)}"
    return f"optimizer_args.{plain(name)}"


def _is_header(cells: list[str], renamed: dict[str, str], required: list[str]) -> bool:
    return set(required) <= set(column_names(cells, renamed)) or wide_header(cells, renamed) is not None


def _checked_header(runs: Runs, renamed: dict[str, str], required: list[str]) -> _Header:
    path, cells = runs.name, _narrowed(runs.header)
    lines, names = [Line(number, _narrowed(own)) for number, own in runs.lines], column_names(cells, renamed)
    if set(required) <= set(names):
        if absent := [theirs for theirs in renamed if theirs not in map(plain, cells)]:
            raise InputError(f"--columns: {path} has no column {absent[0]!r}.")
        if twice := [name for name in names if is_known(name) and names.count(name) > 1]:
            raise InputError(f"{path} has two columns for {twice[0]}. Remove one.")
        return _Header(lines, cells, names, None)
    if wide := wide_header(cells, renamed):
        return _Header(lines, cells, names, wide)
    found = ", ".join(cell.strip()[:40] for cell in cells[:30]) or "none"
    measure = next((theirs for theirs, ours in renamed.items() if ours == "val_loss"), "val_loss")
    raise InputError(
        f"{path} needs the columns optimizer and {measure}; it has: {found}. Map your names with "
        "--columns val_loss=NAME optimizer=NAME, or name a score that should rise with --maximize NAME. If all runs "
        "have one optimizer, pass --assume optimizer=NAME."
    )


def _rows(header: _Header, required: list[str], path: str, notes: list[str]) -> Iterator[Row]:
    names = header.names
    parse = functools.cache(parse_value)  # settings repeat from row to row
    for number, cells in header.lines:
        filled = [cell.strip() for cell in cells if cell.strip()]
        if not filled or cells == header.cells or (len(filled) == 1 and filled[0].startswith("#")):
            continue
        if filled[0].casefold().rstrip(":") in _SUMMARY_ROWS:
            notes.append(f"Line {number} was left out as a spreadsheet's summary row ({filled[0]}).")
            continue
        with _at(path, number):
            fields = f"{len(cells)} fields under {len(names)} columns"
            if any(cell.strip() for cell in cells[len(names) :]):
                raise InputError(f"{fields}. Quote numbers that have a decimal comma.")
            if header.wide:
                yield from header.wide.rows(number, cells)
                continue
            if len(cells) <= max(map(names.index, required)):
                raise InputError(f"only {fields}. Complete or remove the row.")
            given = [(name, cell) for name, cell in zip(names, cells, strict=False) if cell.strip()]
            values = {name: parse(name, cell) for name, cell in given if is_known(name)}
            yield Row(number, values, {name: cell.strip() for name, cell in given if not is_known(name)})


def _without_repeated_failures(runs: list[Row], notes: list[str]) -> list[Row]:
    """A run that was made again to its end replaces its failed attempts.

    Without seeds, a like run may be another seed's, so only an attempt whose status says that it broke is replaced.
    """

    def identity(row: Row) -> str:
        settings = {name: value for name, value in row.values.items() if name not in _OF_AN_ATTEMPT and value == value}
        others = {name: text for name, text in row.unused.items() if _HYPERPARAMETER.search(name)}
        return str([sorted(settings.items()), sorted(others.items())])

    failed = [row for row in runs if not row.values["val_loss"] > 0]
    failed = [row for row in failed if pd.notna(row.values.get("seed")) or _BROKE.search(str(row.values.get("status")))]
    ended = (row for row in runs if row.values["val_loss"] > 0 and not UNFINISHED.search(str(row.values.get("status"))))
    finished = set(map(identity, ended)) if failed else set()
    replaced = {id(row): row.line for row in failed if identity(row) in finished}
    if replaced:
        lines = ", ".join(map(str, replaced.values()))
        notes.append(f"The failed attempts on these lines were left out, since those runs were made again: {lines}.")
    return [row for row in runs if id(row) not in replaced]


def _finished(runs: list[Row], path: str, notes: list[str]) -> list[Row]:
    """A run that did not finish has no loss. It stays only where it leaves a hole among the learning rates."""
    states = Counter(row.values["status"] for row in runs if isinstance(row.values.get("status"), str))
    unfinished = {state for state in states if UNFINISHED.search(state)}
    with_loss = {row.values.get("status") for row in runs if row.values["val_loss"] > 0}
    if odd := [s for s in states if s in with_loss and s not in unfinished and not FINISHED.fullmatch(s)]:
        notes.append(f"Runs with the status {', '.join(odd)} were counted as finished. If they are not, write failed.")
    if count := sum(states[state] for state in unfinished):
        notes.append(f"{count} runs that crashed or did not finish were left out.")

    place = ("optimizer", "total_params", "tokens")
    kept, rates = [row for row in runs if row.values.get("status") not in unfinished], defaultdict(set)
    for row in kept:
        rates[row.key(place)].add(row.values.get("lr", math.nan))
    for row in runs:
        tried, lr = rates[row.key(place)], row.values.get("lr", math.nan)
        if row.values.get("status") in unfinished and lr not in tried and min(tried, default=lr) < lr < max(tried):
            kept.append(row._replace(values=row.values | {"val_loss": math.nan}))
    if not any(row.values["val_loss"] > 0 for row in kept):
        raise InputError(f"{path} has no finished run with a val_loss.")
    return kept


def _labelled(rows: list[Row], tuned: list[str], path: str) -> pd.DataFrame:
    table = pd.DataFrame([row.values for row in rows]).dropna(axis="columns", how="all")
    spelling = {name.casefold(): name for name in reversed(table["optimizer"].tolist())}
    if any(name != folded for folded, name in spelling.items()):
        from lit_adana.optim.catalog import BUILT_IN  # which loads torch, and few tables need it

        spelling |= {name: name for name in BUILT_IN}
    table["optimizer"] = table["optimizer"].map(lambda name: spelling[name.casefold()])
    _check_no_hidden_setting(table, rows, path)
    if tuned:
        table["tuned"] = table.get("tuned", pd.Series("", table.index)).fillna("") + " " + " ".join(tuned)
    return with_labels(table)


def _check_no_hidden_setting(table: pd.DataFrame, rows: list[Row], path: str) -> None:
    """Rows that differ in a hyperparameter are no repeats, and their mean would be no one's loss."""
    unused = pd.DataFrame([row.unused for row in rows])
    identity = ["optimizer", "total_params", "tokens", "lr", "seed", *option_columns(table), *context_columns(table)]
    same = table.groupby([name for name in identity if name in table], dropna=False).ngroup()
    for name in filter(_HYPERPARAMETER.search, map(str, unused)):
        if unused[name].groupby(same).nunique().max() > 1:
            raise InputError(
                f"{path}: some rows differ only in {name}. Take its best value with --tune {name}, "
                f"or show each value apart with --columns optimizer_args.{name}={name}."
            )
