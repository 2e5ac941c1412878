"""The `report` command."""

import sys
from argparse import ArgumentParser
from pathlib import Path

from lit_adana.analysis.multipliers import INTERPOLATIONS
from lit_adana.errors import InputError
from lit_adana.reports.findings import analyse
from lit_adana.reports.page import write_report
from lit_adana.reports.points import COSTS
from lit_adana.reports.summary import terminal_lines
from lit_adana.reports.table import read_table


def run(arguments: list[str]) -> int:
    parser = ArgumentParser("python -m lit_adana report", description="Say how much compute each optimizer saves.")
    several = {"nargs": "+", "action": "extend", "default": []}
    add = parser.add_argument
    add("results", type=Path, help="A sweep's folder, or a CSV.")
    add("--baseline", help="The optimizer to compare with (default: adamw).")
    add("--out", type=Path, required=True, help="The folder to write.")
    add("--compute", choices=COSTS, default="chinchilla", help="A formula for FLOPs, the table's own, or its hours.")
    add("--interpolation", choices=INTERPOLATIONS, default="log", help="Along the baseline's curve.")
    add("--columns", **several, metavar="OURS=THEIRS", help="Map the table's columns to ours.")  # type: ignore[arg-type]
    add("--assume", **several, metavar="COLUMN=VALUE", help="Values that the table lacks.")  # type: ignore[arg-type]
    add("--tune", **several, metavar="COLUMN", help="Settings of which the best is taken.")  # type: ignore[arg-type]
    add("--run_names", metavar="PATTERN", help="How runs' names spell their settings, as in '{optimizer}-{params}'.")
    add("--allow_untuned", action="store_true", help="Compare tuned optimizers with a baseline that has one setting.")
    add("--encoding", help="The code page of a file that is not Unicode, such as cp1252.")
    options = parser.parse_args(arguments)
    columns, assume = _pairs("--columns", options.columns), _pairs("--assume", options.assume)
    if both := columns.keys() & assume.keys():
        raise InputError(f"{min(both)} is given twice, by --columns and by --assume. Keep one.")
    table, notes = read_table(
        options.results, columns, options.encoding, assume=assume, tune=options.tune, run_names=options.run_names
    )
    findings = analyse(
        table, options.baseline, options.compute, options.interpolation, allow_untuned=options.allow_untuned
    )
    write_report(findings, notes, options.results.name, options.out)
    print("\n".join(terminal_lines(findings)))
    for label, remarks in (("Warning", findings.warnings), ("Note", notes)):
        for remark in remarks:
            print(f"{label}: {remark}", file=sys.stderr)
    print(f"The report is {options.out / 'index.html'}")
    return 0


def _pairs(flag: str, pairs: list[str]) -> dict[str, str]:
    found: dict[str, str] = {}
    for pair in pairs:
        name, equals, value = pair.partition("=")
        if not equals:
            raise InputError(f"{flag} takes pairs of the form NAME=VALUE, not {pair!r}.")
        if name in found:
            raise InputError(f"{flag} gives {name} twice, as {found[name]!r} and as {value!r}. Keep one.")
        found[name] = value
    return found
