"""The `report` command."""

import sys
import warnings
from argparse import ArgumentParser
from pathlib import Path

from lit_adana.analysis.multipliers import INTERPOLATIONS
from lit_adana.errors import InputError
from lit_adana.reports import judge
from lit_adana.reports.judging.points import COSTS


def run(arguments: list[str]) -> int:
    parser = ArgumentParser("python -m lit_adana report", description="Say how much compute each optimizer saves.")
    several = {"nargs": "+", "action": "extend", "default": []}
    add = parser.add_argument
    add("results", type=Path, help="A sweep's folder, or a CSV.")
    add("--baseline", help="The optimizer to compare with (default: adamw).")
    add("--out", type=Path, required=True, help="The folder to write.")
    add("--forecast", **several, metavar="NAME=VALUE", help="A run to forecast, as in params=1B tokens=100B.")  # type: ignore[arg-type]
    add("--maximize", metavar="COLUMN", help="Judge this score, which should rise, in place of the loss.")
    add("--compute", choices=COSTS, help="A formula for FLOPs (default: chinchilla), the table's own, or its hours.")
    add("--interpolation", choices=INTERPOLATIONS, default="log", help="Along the baseline's curve.")
    add("--columns", **several, metavar="OURS=THEIRS", help="Map the table's columns to ours.")  # type: ignore[arg-type]
    add("--assume", **several, metavar="COLUMN=VALUE", help="Values that the table lacks.")  # type: ignore[arg-type]
    add("--tune", **several, metavar="COLUMN", help="Settings of which the best is taken.")  # type: ignore[arg-type]
    add("--run_names", metavar="PATTERN", help="How runs' names spell their settings, as in '{optimizer}-{params}'.")
    add("--allow_untuned", action="store_true", help="Compare tuned optimizers with a baseline that has one setting.")
    add("--encoding", help="The code page of a file that is not Unicode, such as cp1252.")
    add("--store", help="The folder of the runs, for their training curves, if it has moved since the sweep.")
    options = vars(parser.parse_args(arguments))
    out, target = options.pop("out"), _pairs("--forecast", options.pop("forecast"))
    options |= {name: _pairs(f"--{name}", options[name]) for name in ("columns", "assume")}
    verdict = judge(**options)
    ahead = verdict._outlook(target) if target else None
    page = verdict._write(out, ahead)
    print(verdict, *(ahead.lines() if ahead else ()), sep="\n")
    for warning in verdict.warnings:
        warnings.warn(warning, stacklevel=1)
    by_label = {"Note": verdict.notes, "Left out": verdict.fits["skipped"]}
    for label, remarks in by_label.items():
        for remark in remarks:
            print(f"{label}: {remark}", file=sys.stderr)
    print(f"The report is {page}")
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
