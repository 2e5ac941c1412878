"""The `report` command."""

import sys
from argparse import ArgumentParser
from pathlib import Path

from lit_adana.analysis.compute import FORMULAS
from lit_adana.analysis.multipliers import INTERPOLATIONS
from lit_adana.errors import InputError
from lit_adana.reports.findings import Findings
from lit_adana.reports.page import answers, write_report
from lit_adana.reports.table import read_table


def run(arguments: list[str]) -> int:
    parser = ArgumentParser("python -m lit_adana report", description="Say how much compute each optimizer saves.")
    parser.add_argument("results", type=Path, help="A sweep's folder, or a CSV.")
    parser.add_argument("--baseline", default="adamw", help="The optimizer to compare with (default: adamw).")
    parser.add_argument("--out", type=Path, required=True, help="The folder to write.")
    parser.add_argument("--compute", choices=FORMULAS, default="chinchilla", help="How FLOPs are counted.")
    parser.add_argument("--interpolation", choices=INTERPOLATIONS, default="log", help="Along the baseline's curve.")
    parser.add_argument("--columns", nargs="+", action="extend", default=[], metavar="OURS=THEIRS", help="Map columns.")
    parser.add_argument("--encoding", help="The code page of a file that is not Unicode, such as cp1252.")
    options = parser.parse_args(arguments)
    if unpaired := [pair for pair in options.columns if "=" not in pair]:
        raise InputError(f"--columns takes pairs such as val_loss=eval/loss, not {unpaired[0]!r}.")
    table, notes = read_table(options.results, dict(pair.split("=", 1) for pair in options.columns), options.encoding)
    findings = Findings(table, options.baseline, options.compute, options.interpolation)
    write_report(findings, notes, options.results.name, options.out)
    for row in answers(findings):
        name = f"{row['series']} [{row['context']}]".removesuffix(" []")
        interval = f" (95%: {row['low']:.2f} to {row['high']:.2f})" if row["low"] == row["low"] else ""
        size = f"{row['total_params']:,.0f} parameters{', extrapolated' * row['extrapolated']}"
        print(f"{name}: {row['multiplier']:.3f}×{interval} at {size}")
    for warning in findings.warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    print(f"The report is {options.out / 'index.html'}")
    return 0
