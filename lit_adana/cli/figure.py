"""The `figure` command, which the Makefile's fig-* targets call."""

from argparse import ArgumentParser
from pathlib import Path

from lit_adana import cli
from lit_adana.errors import check_choice
from lit_adana.figures.catalog import FIGURES, SCALES, cost, make_figure
from lit_adana.sweeps.running.time_limit import TimeLimit


def run(arguments: list[str]) -> int:
    parser = ArgumentParser("python -m lit_adana figure", description="Run a figure's experiment and draw it.")
    parser.add_argument("names", nargs="+", metavar="NAME", help=f"all, or any of: {', '.join(FIGURES)}.")
    parser.add_argument("--scale", choices=SCALES, default="cpu")
    parser.add_argument("--data", help="A prepared corpus, in place of the scale's own.")
    parser.add_argument("--results", type=Path, help="Draw from this results table, and train nothing.")
    parser.add_argument("--runs", type=Path, default=Path("runs"), help="Where the runs are kept.")
    parser.add_argument("--out", type=Path, help="By default figures/SCALE.")
    parser.add_argument("--dry_run", action="store_true", help="Print the cost, and stop.")
    parser.add_argument("--reuse", type=Path, help="An earlier results.csv, whose runs need not be made again.")
    parser.add_argument("--time_limit", help="Stop training before this long, such as 9m, and draw what there is.")
    options = parser.parse_args(arguments)
    time_limit = TimeLimit(options.time_limit, cli.started)
    names = list(FIGURES) if options.names == ["all"] else options.names
    for name in names:
        check_choice("figure", name, FIGURES)
    setting = (options.scale, options.data or None, options.runs)
    for name in [] if options.results else names:
        print(f"fig-{name} at the {options.scale} scale: {cost(name, *setting)}", flush=True)
    if options.dry_run:
        return 0
    out = options.out or Path("figures", options.scale)
    shared = {"reuse": options.reuse, "time_limit": time_limit}
    return max(make_figure(name, *setting, out, options.results, **shared) for name in names)
