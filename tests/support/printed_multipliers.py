"""The token multipliers in the manual's tables, each with the point of a results table that it stands for.

A column's heading is "Over `BASELINE`, STEPS steps". The runs are those of the next link to a results table.
"""

import re
from functools import cache

from lit_adana.reports.judging.findings import analyse
from lit_adana.reports.reading.table import read_table
from support import ROOT


@cache
def points(table, baseline):
    return analyse(read_table(ROOT / "docs/results" / table)[0], baseline).points


def point_of(table, baseline, optimizer, steps):
    own = points(table, baseline)
    (point,) = own[own["optimizer"].eq(optimizer) & own["steps"].eq(steps)].itertuples()
    return point


def multiplier_cells(text):
    for found in re.finditer(r"^(\|.*Over `.*)\n.*\n((?:\|.*\n)+)", text, re.MULTILINE):
        table = re.search(r"results/([\w-]+\.csv)", text[found.end() :])[1]
        for row in found[2].splitlines():
            optimizer = re.search(r"`([\w-]+)`", row)[1]
            for heading, cell in zip(found[1].split("|"), row.split("|"), strict=True):
                if cell.strip() and (column := re.search(r"Over `([\w-]+)`, ([\d,]+) steps", heading)):
                    yield cell.strip(), point_of(table, column[1], optimizer, int(column[2].replace(",", "")))


def as_printed(point):
    star = "*" if point.token_extrapolated else ""
    return f"{point.token_multiplier:.2f}{star} ({point.token_low:.2f}–{point.token_high:.2f})"
