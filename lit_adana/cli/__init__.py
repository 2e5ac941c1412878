"""`python -m lit_adana COMMAND`. Each command is imported only when it is asked for."""

import gc
import io
import pkgutil
import sys
import time
from collections.abc import Callable, Sequence

from lit_adana import release
from lit_adana.errors import InputError, check_choice, missing_package, warnings_as_lines
from lit_adana.machine import spin_briefly

EXIT_BAD_INPUT = 2

started = 0.0  # when the command began. A time limit counts its imports too

_COMMANDS = {
    "prepare": ("prepare:run", "Turn text into token shards"),
    "fit": ("training:fit", "Train a model, or resume its run"),
    "validate": ("training:validate", "Measure the validation loss of a checkpoint"),
    "plan": ("training:plan", "Show a run's size, steps, learning rate and memory"),
    "generate": ("inference:generate", "Print text sampled from a trained model"),
    "export": ("inference:export", "Write a folder that transformers loads"),
    "sweep": ("sweep:run", "Train over a grid of settings, tuning each optimizer alike"),
    "report": ("report:run", "Turn a results table into compute multipliers and fits"),
    "figure": ("figure:run", "Run the experiment behind one of the paper's figures, and draw it"),
    "reproduce": ("reproduce:run", "Check the paper's losses on this machine's GPUs"),
    "check": ("check:run", "Check that this machine gives the right numbers, and measure its speed"),
    "optimizers": ("optimizers:run", "List the optimizers and their options"),
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    global started
    started = time.monotonic()
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name or a symbol that the terminal lacks must not end a command
        sys.stdout.reconfigure(errors="backslashreplace")
    if command == "--version":
        print(release.described())
        return 0
    if command in ("-h", "--help"):
        print("usage: python -m lit_adana COMMAND [--help], or --version\n")
        print("\n".join(f"  {name:<12}{summary}" for name, (_, summary) in _COMMANDS.items()))
        return 0
    if command != "sweep":  # whose programs keep the user's environment
        spin_briefly()
    try:
        check_choice("command", command, _COMMANDS)
        run = _imported(f"{__name__}.{_COMMANDS[command][0]}")
        with warnings_as_lines():
            return run(rest)
    except (InputError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return EXIT_BAD_INPUT
    except ModuleNotFoundError as error:
        print(f"Error: {missing_package(f'`{command}`', error)}", file=sys.stderr)
        return EXIT_BAD_INPUT
    except KeyboardInterrupt:
        print("Interrupted. Run the same command to go on.", file=sys.stderr)
        return 130


def _imported(path: str) -> Callable[[list[str]], int]:
    """The garbage collector would spend seconds going over what torch and Lightning define, all of which stays."""
    if path.partition(":")[0] in sys.modules or not gc.isenabled():
        return pkgutil.resolve_name(path)
    gc.disable()
    try:
        return pkgutil.resolve_name(path)
    finally:
        gc.freeze()
        gc.enable()
