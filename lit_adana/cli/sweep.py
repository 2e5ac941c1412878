"""The `sweep` command."""

import signal
from argparse import ArgumentParser
from pathlib import Path

from lit_adana import cli
from lit_adana.sweeps.cost import describe_cost, dry_run
from lit_adana.sweeps.driver import run_sweep
from lit_adana.sweeps.running.time_limit import TimeLimit
from lit_adana.sweeps.spec import read_sweep


def run(arguments: list[str]) -> int:
    parser = ArgumentParser("python -m lit_adana sweep", description="Train over a grid, tuning each optimizer alike.")
    parser.add_argument("--config", "-c", required=True, help="The sweep file.")
    parser.add_argument("--dry_run", action="store_true", help="List the runs and their compute, and start none.")
    parser.add_argument("--scale", help="Which of the file's `scales` to use, if it has any.")
    parser.add_argument("--out", help="The folder for results.csv, in place of the file's.")
    parser.add_argument("--store", help="The folder of the runs, which sweeps share, in place of the file's.")
    parser.add_argument("--workers", type=int, help="Runs at a time, in place of the file's.")
    parser.add_argument("--reuse", type=Path, help="An earlier results.csv, whose runs need not be made again.")
    parser.add_argument("--maximize", metavar="NAME", help="Search for the highest value of this score of a command.")
    parser.add_argument("--time_limit", help="Stop cleanly before this long: 90s, 20m, 1h30m or 01:30:00.")
    options = parser.parse_args(arguments)
    time_limit = TimeLimit(options.time_limit, cli.started)
    keys = ("out", "store", "workers", "maximize")
    overrides = {name: value for name in keys if (value := getattr(options, name)) is not None}
    sweep = read_sweep(options.config, options.scale, **overrides)
    if options.dry_run:
        lines = dry_run(sweep, options.reuse)
        for line in lines:
            print(f"{line['point']}  lr: {line['lr']}  {describe_cost([line])}")
        print(f"Total, counting any finished runs: {describe_cost(lines)}")
        return 0
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)  # stop as on Ctrl-C, with the runs saved
    try:
        return run_sweep(sweep, reuse=options.reuse, time_limit=time_limit)
    finally:
        signal.signal(signal.SIGTERM, before)
