"""Reading a results table, as a sweep, a spreadsheet or a tracker wrote it."""

import csv
import io
import itertools
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from lit_adana.analysis.runs import CONTEXT, OPTIONS, SIZE, with_labels
from lit_adana.errors import InputError
from lit_adana.models import architecture
from lit_adana.models.ladders import GPT2_ROWS
from lit_adana.optim.catalog import BUILT_IN
from lit_adana.storage import unescape_cell
from lit_adana.text import check_encoding, read_text

_SIZE_LIMIT = 64 << 20
_HEADER_SEARCH_ROWS = 50
_REQUIRED = ("optimizer", "val_loss")
_COUNTS = (*SIZE, "heads", "head_dim", "vocab_size", "seq_len", "batch_size", "steps", "width", "layers")
_WORDS = ("optimizer", "ladder", "status", "decay", "convention", "schedule", "run", "seed")
_KNOWN = {*_REQUIRED, *_COUNTS, *_WORDS, *OPTIONS, *CONTEXT, "lr", "pfh"}
_PREFIXES = ("optimizer_args.", "model.", "data.", "trainer.")
_SYNONYMS = {"optimiser": "optimizer", "learning_rate": "lr", "validation_loss": "val_loss", "state": "status"}
_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "#num!", "null", "none", "-", "–", "—", "diverged", "failed"}
_NARROWED = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F) if chr(wide).isalnum() or chr(wide) in "．－"}
_SUMMARY_ROWS = ("total", "totals", "grand total", "sum", "average", "mean")
_UNFINISHED = ("crashed", "interrupted", "running", "killed")


def read_table(
    path: Path, columns: Mapping[str, str] | None = None, encoding: str | None = None
) -> tuple[pd.DataFrame, list[str]]:
    """The labelled runs of a CSV or a sweep folder, and what was left out. `columns` maps our names to the file's."""
    check_encoding(encoding)
    path = path / "results.csv" if path.is_dir() else path
    renamed = {_plain(theirs): ours for ours, theirs in (columns or {}).items()}
    for ours in renamed.values():
        if not _is_known(ours):
            raise InputError(f"--columns: {ours!r} is not one of {', '.join(sorted(_KNOWN))}, or optimizer_args.NAME.")
    rows, header, names = _find_header(read_text(path, _SIZE_LIMIT, encoding).translate(_NARROWED), renamed, path)
    ignored = [cell.strip() for cell, name in zip(header, names, strict=True) if cell.strip() and not _is_known(name)]
    notes = [f"These columns were not used: {', '.join(ignored)}."] if ignored else []

    runs = []
    try:
        for cells in rows:
            filled = [cell.strip() for cell in cells if cell.strip()]
            if not filled or cells == header or (len(filled) == 1 and filled[0].startswith("#")):
                continue
            if filled[0].casefold().rstrip(":") in _SUMMARY_ROWS:
                notes.append(f"Line {rows.line_num} was left out as a spreadsheet's summary row ({filled[0]}).")
                continue
            try:
                runs.append(_with_sizes(_parse_row(cells, names)))
            except InputError as error:
                raise InputError(f"{path}, line {rows.line_num}: {error}") from None
    except csv.Error as error:
        raise InputError(f"{path}, line {rows.line_num}: broken CSV ({error}).") from None
    finished = [run for run in runs if run.get("status") not in _UNFINISHED]
    if len(finished) < len(runs):
        notes.append(f"{len(runs) - len(finished)} runs that crashed or did not finish were left out.")
    if all(math.isnan(run["val_loss"]) for run in finished):
        raise InputError(f"{path} has no finished run with a val_loss.")
    table = pd.DataFrame(finished).dropna(axis="columns", how="all")
    spelling = {name.casefold(): name for name in [*reversed(table["optimizer"].tolist()), *BUILT_IN]}
    return with_labels(table.assign(optimizer=table["optimizer"].map(lambda name: spelling[name.casefold()]))), notes


def _plain(name: str) -> str:
    return re.sub(r"[\s/_-]+", "_", unescape_cell(name.strip()).casefold())


def _is_known(name: str) -> bool:
    return name in _KNOWN or name.startswith(_PREFIXES)


def _find_header(text: str, renamed: dict[str, str], path: Path) -> tuple[Any, list[str], list[str]]:
    """The reader, placed after the header, with the header's cells and our names for them."""
    widest: list[str] = []
    for delimiter in ",;\t|":
        rows = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            for cells in itertools.islice(rows, _HEADER_SEARCH_ROWS):
                widest = max(widest, cells, key=len)
                plain = [_plain(cell) for cell in cells]
                own = [_SYNONYMS.get(name, name) for name in plain]
                # A mapped column displaces the one that already has that name.
                names = [renamed.get(p, "" if o in renamed.values() else o) for p, o in zip(plain, own, strict=True)]
                if all(name in names for name in _REQUIRED):
                    if absent := [theirs for theirs in renamed if theirs not in plain]:
                        raise InputError(f"--columns: {path} has no column {absent[0]!r}.")
                    if twice := [name for name in names if _is_known(name) and names.count(name) > 1]:
                        raise InputError(f"{path} has two columns for {twice[0]}. Remove one.")
                    return rows, cells, names
        except csv.Error:
            continue
    found = ", ".join(cell.strip()[:40] for cell in widest[:30]) or "none"
    raise InputError(
        f"{path} needs the columns optimizer and val_loss; it has: {found}. "
        "Map your names with --columns val_loss=NAME optimizer=NAME."
    )


def _parse_row(cells: list[str], names: list[str]) -> dict[str, Any]:
    if any(cell.strip() for cell in cells[len(names) :]):
        raise InputError(f"{len(cells)} fields under {len(names)} columns. Quote numbers that have a decimal comma.")
    if len(cells) <= max(map(names.index, _REQUIRED)):
        raise InputError(f"only {len(cells)} fields under {len(names)} columns. Complete or remove the row.")
    run: dict[str, Any] = {}
    for name, cell in itertools.zip_longest(names, cells[: len(names)], fillvalue=""):
        text = unescape_cell(cell.strip())
        if name == "optimizer":
            run[name] = text
        elif _is_known(name):
            run[name] = math.nan if text.casefold() in _MISSING else _value(name, text)
    if not run["optimizer"]:
        raise InputError("the optimizer is empty. Fill it in on every row.")
    if math.isinf(run["val_loss"]) or run.get("status") in ("diverged", "failed"):
        run["val_loss"] = math.nan
    for name in ("val_loss", "lr", *_COUNTS):
        if run.get(name, 1) <= 0 or math.isinf(run.get(name, 1)):
            raise InputError(f"{name} must be a positive number, not {run[name]}.")
    return run


def _value(name: str, text: str) -> Any:
    if name in _WORDS:
        return re.sub(r"^(\d+)[.,]0+$", r"\1", text if name == "run" else text.casefold())
    compact = re.sub(r"[\s'’_]", "", text).replace("−", "-")
    if name in _COUNTS and (grouped := re.fullmatch(r"[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*((?!\1)[.,]0+)?", compact)):
        if re.fullmatch(r"\d+[.,]000", compact):
            raise InputError(f"{name} is {text!r}, which may or may not be thousands. Write it without a separator.")
        return int(re.sub(r"\D", "", compact.removesuffix(grouped[3] or "")))
    try:
        number = float(compact.replace(",", "."))
    except ValueError:
        if name.startswith(_PREFIXES):
            return text
        raise InputError(f"{name} is {text!r}, which is not a number. Write NaN for a failed run.") from None
    if name in _COUNTS and not number.is_integer():
        raise InputError(f"{name} is {text!r}, which is not a whole number.")
    return int(number) if name in _COUNTS else number


def _with_sizes(run: dict[str, Any]) -> dict[str, Any]:
    """Fill in what `ladder` and `heads` imply, with the paper's recipe for whatever is not given."""
    given = {name: value for name, value in run.items() if value == value}
    if not all(name in given for name in SIZE):
        if "ladder" not in given or "heads" not in given:
            raise InputError("a run needs ladder and heads, or non_embedding_params, total_params and tokens.")
        rows = given.get("vocab_size", GPT2_ROWS)
        shape = architecture(given["ladder"], given["heads"], head_dim=given.get("head_dim"), vocab_size=rows)
        batch = given.get("batch_size", 32) * given.get("seq_len", 2048)
        tokens = given["steps"] * batch if "steps" in given else given.get("tokens_per_param", 20) * shape.total_params
        implied = {"non_embedding_params": shape.non_embedding_params, "total_params": shape.total_params}
        run = run | implied | {"tokens": round(tokens), "width": shape.width, "layers": shape.layers} | given
    if run["total_params"] < run["non_embedding_params"]:
        raise InputError("total_params is below non_embedding_params. Are the two columns swapped?")
    return run
