"""A table of runs as a CSV has it, with its one reader and its one writer."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

from lit_adana.errors import InputError
from lit_adana.storage import write_atomically
from lit_adana.text import read_text

Row = dict[str, Any]

NUMBER = re.compile(r"-?(\d+(\.\d+)?(e[-+]\d+)?|inf)")  # as Python writes one
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_SIZE_LIMIT, _HEADER_SEARCH_ROWS = 64 << 20, 50


class Line(NamedTuple):
    number: int
    cells: list[str]


@dataclass(frozen=True)
class Runs:
    """Its cells are text, as in a file, so that a table in memory is judged exactly as its file would be."""

    header: list[str]
    lines: list[Line]
    name: str = "the table"
    is_unended: bool = False  # its last line has no end, as after a copy that was interrupted

    @classmethod
    def of(cls, rows: Sequence[Mapping[str, Any]]) -> Self:
        columns = list(dict.fromkeys(name for row in rows for name in row))
        lines = [Line(number, [_as_cell(row.get(name)) for name in columns]) for number, row in enumerate(rows, 2)]
        return cls(list(map(_as_cell, columns)), lines)

    @classmethod
    def read(cls, path: Path, is_header: Callable[[list[str]], Any] = any, encoding: str | None = None) -> Self:
        return cls.parse(read_text(path, _SIZE_LIMIT, encoding), str(path), is_header)

    @classmethod
    def parse(cls, text: str, name: str, is_header: Callable[[list[str]], Any] = any) -> Self:
        """Its header is the first row that passes `is_header` under any delimiter. Failing that, the widest row."""
        widest: list[str] = []
        for delimiter in ",;\t|":
            reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
            try:
                for cells in itertools.islice(reader, _HEADER_SEARCH_ROWS):
                    if is_header(cells):
                        lines = [Line(reader.line_num, below) for below in reader]
                        return cls(cells, lines, name, is_unended=not text.endswith("\n"))
                    widest = max(widest, cells, key=len)
            except csv.Error as error:
                raise InputError(f"{name}, line {reader.line_num}: broken CSV ({error}).") from None
        return cls(widest, [], name)

    def rows(self, missing: Any = None) -> list[Row]:
        """The inverse of `of`. A cell that Python would spell otherwise, such as 3.10, stays text."""
        columns, rows = list(map(unescape_cell, self.header)), []
        for line in self.lines:
            if len(line.cells) > len(columns):
                raise InputError(f"{self.name}, line {line.number}: more fields than columns.")
            if line.cells:
                cells = itertools.zip_longest(columns, line.cells)
                rows.append({name: _as_value(cell) if cell else missing for name, cell in cells})
        return rows

    def write(self, path: Path) -> None:
        text = io.StringIO()
        csv.writer(text).writerows([self.header, *(line.cells for line in self.lines)])
        write_atomically(path, text.getvalue())


def _as_cell(value: Any) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe."""
    if value is None or value != value:
        return ""
    if isinstance(value, str) and value.startswith(_FORMULA_STARTS) and not NUMBER.fullmatch(value):
        return f"'{value}"
    return str(value)


def _as_value(cell: str) -> Any:
    if cell in ("True", "False"):
        return cell == "True"
    if NUMBER.fullmatch(cell):
        number = int(cell) if cell.lstrip("-").isdigit() else float(cell)
        if str(number) == cell:
            return number
    return unescape_cell(cell)


def unescape_cell(text: str) -> str:
    return text[1:] if text.startswith("'") and text[1:].startswith(_FORMULA_STARTS) else text
