"""The `reproduce` command."""

from argparse import ArgumentParser
from pathlib import Path

from lit_adana.figures.reproduce import reproduce


def run(arguments: list[str]) -> int:
    description = "Train Enoki with AdamW and DANA-MK4 on this machine's GPUs, and compare with the published losses."
    parser = ArgumentParser("python -m lit_adana reproduce", description=description)
    parser.add_argument("--heads", type=int, nargs="+", default=[6], help="Even numbers from 6 to 24.")
    parser.add_argument("--data", help="FineWeb as GPT-2 tokens, if you have it. By default it is downloaded.")
    parser.add_argument("--out", type=Path, help="By default runs/reproduce, or runs/reproduce-smoke.")
    parser.add_argument("--smoke", action="store_true", help="Tiny models on local text, to try the command.")
    parser.add_argument("--dry_run", action="store_true", help="Print the download and the cost, and stop.")
    options = parser.parse_args(arguments)
    out = options.out or Path("runs", "reproduce-smoke" if options.smoke else "reproduce")
    return reproduce(options.heads, options.data or None, out, smoke=options.smoke, dry_run=options.dry_run)
