"""Whether a table's quotes are CSV's, or only part of its text, where they would merge rows."""

import csv
import re
from collections.abc import Callable, Iterator

from lit_adana.errors import InputError

_FEW = 0.2  # of the rows
_ESCAPED_QUOTE = re.compile(r'[^\s,;|]""|""[^\s,;|]')  # and not an empty field


def are_text(lines: Callable[[], Iterator[str]], delimiter: str, columns: int, where: str, first_line: int) -> bool:
    """If every line is a whole row as it stands, and CSV's quoting would join some or fail. As in most TSV files."""
    has_quote = False
    for line in lines():
        if line.strip() and line.count(delimiter) != columns - 1:
            return False
        has_quote = has_quote or '"' in line
    if not has_quote:
        return False
    joined, is_quoted = [], False
    try:
        for number, read in _records(lines(), delimiter, first_line):
            is_quoted = is_quoted or _is_a_programs(read) or any(f'"{delimiter}"' in line for line in read)
            is_quoted = is_quoted or any(line.startswith(delimiter) for line in read[1:])
            joined += [(number, len(read))] if len(read) > 1 else []
    except csv.Error:
        return delimiter == "\t"
    if is_quoted or not joined:
        return False
    if all(length == 2 for _, length in joined):
        raise _ambiguous(where, *joined[0])
    return True


def _records(lines: Iterator[str], delimiter: str, first_line: int) -> Iterator[tuple[int, list[str]]]:
    """The lines of each of CSV's records, with the number of the first."""
    read: list[str] = []

    def noted() -> Iterator[str]:
        for line in lines:
            read.append(line)
            yield line

    rows = csv.reader(noted(), delimiter=delimiter, strict=True)
    for _ in rows:
        yield first_line + rows.line_num - len(read), list(read)
        read.clear()


def _is_a_programs(record: list[str]) -> bool:
    """It has an escaped quote, or holds the end of a paragraph."""
    return bool(_ESCAPED_QUOTE.search("".join(record))) or (len(record) > 1 and "\n" in record)


def _ambiguous(where: str, first: int, length: int) -> InputError:
    return InputError(
        f"{where}, lines {first} to {first + length - 1}: these may be one quoted document, or rows of which two have "
        "a stray quote. Quote every text, or save the documents as JSON Lines."
    )


def check_one_column(lines: Iterator[str], where: str, first_line: int) -> None:
    """Here any line is a row, so only the other rows can show that a program has quoted this file."""
    joined, count, has_bare_marks = [], 0, False
    for number, read in _records(lines, "\0", first_line):
        if _is_a_programs(read) or (len(read) == 1 and read[0].startswith('"')):
            return
        joined += [(number, len(read))] if len(read) > 1 else []
        has_bare_marks = has_bare_marks or (len(read) == 1 and ('"' in read[0] or "," in read[0]))
        count += 1
    is_odd = len(joined) <= _FEW * count and any(length > 2 for _, length in joined)
    if joined and (has_bare_marks or is_odd):
        raise _ambiguous(where, *joined[0])
