"""One file to its documents, in bounded memory, whatever its format, encoding or compression."""

import csv
import io
import itertools
import json
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from lit_adana.data.preparing import archives, compression, quotes
from lit_adana.data.preparing.names import COLUMNAR, TABLES, format_of
from lit_adana.data.preparing.token_rows import IDS, MASK, ids_in, with_packing_noted
from lit_adana.errors import InputError, import_for
from lit_adana.text import HEAD_BYTES, detect_encoding, undecodable

RECORD_LIMIT = 32 << 20  # characters in one record of a table

_SURROUNDINGS = 1024
_WHOLE_TEXT_LIMIT = 1 << 20  # a longer text file is passed on in pieces
_PIECE = 1 << 16
_HEADER_SEARCH_LINES = 20
# GPT-2 never merges across these points, so the pieces give the tokens of the whole.
_CUT_POINTS = (re.compile(r"(?s).*\S(?=\n)"), re.compile(r"(?s).*\S(?= )"))
_BETWEEN_RECORDS = re.compile(r"[\s,\ufeff\x1a]*")


class Piece(NamedTuple):
    """A document, or a stretch of a long one. An empty document has no text."""

    text: str
    last: bool = True
    before: str = ""  # the text around a stretch, for tokenizers that look across its ends
    after: str = ""
    split: str | None = None  # if the source itself says "train" or "val"
    ids: np.ndarray | None = None  # in place of the text, if it is tokens already
    where: str = ""  # its file and row, for an error in those
    is_packed: bool = False


class BinaryFileError(InputError):
    """The file holds no text."""


def read_file(path: Path, column: str, encoding: str | None) -> Iterator[Piece]:
    return with_packing_noted(_read(path, column, encoding))


def _read(path: Path, column: str, encoding: str | None, depth: int = 0) -> Iterator[Piece]:
    """`depth` counts the archives that the file lies in."""

    def read_member(member: Path) -> Iterator[Piece]:
        with suppress(BinaryFileError):
            yield from _read(member, column, encoding, depth + 1)

    suffix = format_of(path)
    if suffix in COLUMNAR:
        yield from _read_columnar(path, column, COLUMNAR[suffix])
        return
    with compression.open_bytes(path) as raw:
        head = raw.read(HEAD_BYTES)
    if archives.is_tar(head):
        yield from archives.read_archive(path, read_member, depth)
        return
    detected = detect_encoding(head, encoding)
    try:
        if detected is None and suffix in TABLES:
            raise InputError(
                f"{path} is named as a table, but holds binary data. If it is compressed, its name must say so."
            )
        if detected is None:
            raise BinaryFileError(f"{path} is not text, JSON Lines, CSV, Parquet or Arrow, nor named as compressed.")
        if suffix in (".csv", ".tsv"):
            yield from _read_csv(lambda: _bounded_lines(path, detected), path, column)
            return
        with compression.open_bytes(path) as raw, io.TextIOWrapper(raw, detected) as file:
            if suffix in (".json", ".jsonl", ".ndjson"):
                for line, record in _json_records(file, path):
                    yield document_of(record, column, f"{path}, line {line}")
            else:
                yield from _read_plain(file)
    except UnicodeError:
        raise undecodable(path, detected or "utf-8") from None


def _read_plain(file: IO[str]) -> Iterator[Piece]:
    text = file.read(_WHOLE_TEXT_LIMIT + 1)
    if len(text) <= _WHOLE_TEXT_LIMIT:
        yield Piece(text if text.strip() else "")
        return
    before = ""
    while len(text) > _PIECE:
        found = next(filter(None, (point.match(text, 0, _PIECE) for point in _CUT_POINTS)), None)
        cut = found.end() if found else _PIECE
        yield Piece(text[:cut], False, before, text[cut : cut + _SURROUNDINGS])
        before, text = (before + text[:cut])[-_SURROUNDINGS:], text[cut:]
        text += file.read(max(2 * _PIECE - len(text), 0))
    yield Piece(text, True, before)


def _too_long(where: str) -> InputError:
    return InputError(
        f"{where}: a record is longer than the limit of {RECORD_LIMIT >> 20} Mi characters. "
        "Split it, or save it as a plain text file, which may have any length."
    )


def _json_records(file: IO[str], path: Path) -> Iterator[tuple[int, Any]]:
    """Each value of a stream of JSON values or of arrays of them, with its line."""
    decode = json.JSONDecoder().raw_decode
    text, at, line, in_array, exhausted = "", 0, 1, False, False
    while True:
        start = _BETWEEN_RECORDS.match(text, at).end()  # type: ignore[union-attr]
        line += text.count("\n", at, start)
        at = start
        if text[at : at + 1] == ("]" if in_array else "["):
            at, in_array = at + 1, not in_array
            continue
        try:
            record, end = decode(text, at)
        except RecursionError:
            raise InputError(f"{path}, line {line}: the JSON is nested too deeply.") from None
        except json.JSONDecodeError as error:
            if exhausted and at == len(text) and not in_array:
                return
            ran_out = error.msg.startswith("Unterminated string") or error.pos >= len(text) - 10
            if exhausted or not ran_out:
                cause = error.msg.removesuffix(" at") if at < len(text) else "the array is never closed"
                raise InputError(f"{path}, line {line}: broken JSON ({cause}). Repair or remove it.") from None
            if len(text) - at > RECORD_LIMIT:
                raise _too_long(f"{path}, line {line}") from None
            more = file.read(max(len(text) - at, 1 << 20))
            text, at, exhausted = text[at:] + more, 0, not more
            continue
        yield line, record
        line += text.count("\n", at, end)
        at = end


def _same_name(name: object, column: str) -> bool:
    return str(name).strip().casefold() == column.strip().casefold()


def find_column(names: Iterable[str], column: str, where: str) -> str:
    present = list(names)
    matches = [name for name in present if name == column] or [n for n in present if _same_name(n, column)]
    matches = matches or [name for name in present if column == "text" and _same_name(name, IDS)]
    if len(matches) > 1:
        raise InputError(f"{where}: several columns are called {column!r}. Rename all but one.")
    if not matches:
        listed = ", ".join(repr(name[:40]) for name in present[:30]) or "none"
        raise InputError(f"{where}: no column {column!r}. The columns are {listed}. Choose one with --column.")
    return matches[0]


def wanted_columns(names: Iterable[str], column: str, where: str) -> list[str]:
    """With the mask that tells token ids from their padding, if there is one."""
    present = list(names)
    found = find_column(present, column, where)
    return [found, MASK] if MASK in present and column != MASK else [found]


def document_of(record: Any, column: str, where: str) -> Piece:
    """The document in a record, which is a mapping of columns or the text itself."""
    mask = None
    if isinstance(record, dict) and record:
        column = column if column in record else find_column(record, column, where)
        record, mask = record[column], record.get(MASK)
    elif isinstance(record, dict):
        record = None
    if isinstance(record, list | np.ndarray) or (record and isinstance(record, str) and _same_name(column, IDS)):
        return Piece("", ids=ids_in(record, mask, where), where=where)
    if isinstance(record, bytes):
        try:
            record = record.decode()
        except UnicodeError:
            raise InputError(f"{where}: the column {column!r} holds bytes that are not UTF-8.") from None
    if record is None or record != record:  # pandas writes a missing value as NaN
        return Piece("")
    if not isinstance(record, str):
        raise InputError(f"{where}: found a {type(record).__name__} in place of text. Is --column right?")
    if len(record) > RECORD_LIMIT:
        raise _too_long(where)
    return Piece("" if record.isspace() else record)


def _bounded_lines(path: Path, encoding: str) -> Iterator[str]:
    with compression.open_bytes(path) as raw, io.TextIOWrapper(raw, encoding) as file:
        for number, line in enumerate(iter(lambda: file.readline(RECORD_LIMIT + 1), ""), 1):
            if len(line) > RECORD_LIMIT:
                raise _too_long(f"{path}, line {number}")
            yield line


def _read_csv(all_lines: Callable[[], Iterator[str]], path: Path, column: str) -> Iterator[Piece]:
    def below_the_header() -> Iterator[str]:
        return itertools.islice(all_lines(), header_line, None)

    csv.field_size_limit(RECORD_LIMIT)
    lines = all_lines()
    found = _find_header(lines, path, column)
    if found is None:
        return
    header_line, delimiter, header = found
    index = header.index(find_column(header, column, str(path)))
    padded = len(header) > 1 and all(name.startswith(" ") for name in header[1:])  # typed as "id, text"
    # With one column there is nothing to separate, and spreadsheets leave other locales' commas unquoted.
    form: dict[str, Any] = {"delimiter": delimiter if len(header) > 1 else "\0", "skipinitialspace": padded}
    if len(header) == 1:
        if any(above.startswith("```") for above in itertools.islice(all_lines(), header_line)):
            raise InputError(f"{path} lies in a Markdown fence, whose end would pass for a row. Remove both its lines.")
        with suppress(csv.Error):  # which the reading itself reports
            quotes.check_one_column(below_the_header(), str(path), header_line + 1)
    elif quotes.are_text(below_the_header, delimiter, len(header), str(path), header_line + 1):
        form["quoting"] = csv.QUOTE_NONE
    rows = csv.reader(lines, strict=True, **form)
    line, repeats = header_line + 1, 0
    try:
        for row in rows:
            where = f"{path}, line {line}"
            line = header_line + rows.line_num + 1
            filled = any(cell.strip() for cell in row)
            if any(cell.strip() for cell in row[len(header) :]) or (filled and len(row) < index):
                raise InputError(f"{where}: {len(row)} fields under {len(header)} columns. Quote the text.")
            if [cell.strip() for cell in row] == [name.strip() for name in header]:
                repeats += 1
            elif row:
                record = {header[index].strip(): row[index] if index < len(row) else None}
                record |= {MASK: row[header.index(MASK)]} if MASK in header[: len(row)] else {}
                yield document_of(record, header[index].strip(), where)
    except csv.Error as error:
        if "field limit" in str(error):
            raise _too_long(f"{path}, line {line}") from None
        raise InputError(f"{path}, line {line}: broken CSV ({error}). Check the quotes there.") from None
    if header_line > 1 or repeats:
        above = header_line - 1
        print(f"{path}: left out {above} lines above the header, and {repeats} repeats of it.", file=sys.stderr)


def _find_header(lines: Iterator[str], path: Path, column: str) -> tuple[int, str, list[str]] | None:
    """The first line that names the column, past any title: its number, delimiter and cells."""
    first_row: list[str] = []
    for number, line in enumerate(itertools.islice(lines, _HEADER_SEARCH_LINES), 1):
        splits = {mark: next(csv.reader([line.lstrip("\ufeff")], delimiter=mark), []) for mark in ",;\t|"}
        for delimiter, cells in splits.items():
            if any(_same_name(cell, column) or (column == "text" and _same_name(cell, IDS)) for cell in cells):
                return number, delimiter, cells
        first_row = first_row or max(splits.values(), key=len)
    if first_row:
        find_column(first_row, column, str(path))
    return None


def _read_columnar(path: Path, column: str, kind: str) -> Iterator[Piece]:
    pyarrow = import_for(f"Reading {path}", "pyarrow")
    try:
        columns = (_parquet_columns if kind == "Parquet" else _arrow_columns)(path, column)
        for row, value in enumerate(itertools.chain.from_iterable(part.to_pylist() for part in columns), 1):
            yield document_of(value, column, f"{path}, row {row}")
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"{path} is not a readable {kind} file ({error}). Fetch it again.") from error


def _parquet_columns(path: Path, column: str) -> Iterator[Any]:
    import pyarrow.parquet

    with pyarrow.parquet.ParquetFile(path, buffer_size=1 << 20, pre_buffer=False) as table:
        names = wanted_columns(table.schema_arrow.names, column, str(path))
        yield from table.iter_batches(batch_size=256, columns=names, use_threads=False)


def _arrow_columns(path: Path, column: str) -> Iterator[Any]:
    """Arrow has a file format, which Feather is, and a stream format, which `datasets` writes."""
    import pyarrow.ipc

    with pyarrow.OSFile(str(path)) as file:
        is_stream = file.read(6) != b"ARROW1"
        file.seek(0)
        reader = (pyarrow.ipc.open_stream if is_stream else pyarrow.ipc.open_file)(file)
        names = wanted_columns(reader.schema.names, column, str(path))
        for batch in reader if is_stream else map(reader.get_batch, range(reader.num_record_batches)):
            yield from (batch.select(names).slice(start, 256) for start in range(0, len(batch), 256))
