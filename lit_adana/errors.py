"""How the command line shows errors and warnings, and checks that raise an error."""

import difflib
import importlib
import math
import numbers
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

_PACKAGE_NAMES = {"yaml": "pyyaml", "ruamel": "ruamel.yaml", "tiktoken_ext": "tiktoken", "backports": "backports.zstd"}
_ON, _OFF = ("true", "yes", "on", "1"), ("false", "no", "off", "0")


class InputError(ValueError):
    """A setting or a file is wrong. The message gives the cause and the remedy."""


@contextmanager
def warnings_as_lines() -> Iterator[None]:
    """In a command's process, each warning is printed once, and without the code that gave it."""
    shown = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(f"Warning: {message}", file=sys.stderr, flush=True)

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


def import_for(feature: str, module: str) -> Any:
    """Import what only this feature needs, so that the rest runs where its package is not installed."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise missing_package(feature, error) from None


def missing_package(feature: str, error: ModuleNotFoundError) -> InputError:
    if not error.name:  # a library's own message, which names it
        return InputError(f"{feature} lacks a package: {' '.join(str(error).split())}")
    module = error.name.partition(".")[0]
    package = _PACKAGE_NAMES.get(module, module)
    return InputError(f"{feature} needs {package}, which is not installed. `pip install {package}` adds it.")


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one that is."""
    choices = list(known)
    hint = nearest_hint(name, choices)
    return InputError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(choices) or 'none'}.")


def nearest_hint(name: object, known: Iterable[str]) -> str:
    nearest = difflib.get_close_matches(str(name).lower(), list(known), n=1)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""


def check_choice(kind: str, name: object, known: Iterable[str]) -> None:
    choices = list(known)
    if name not in choices:
        raise unknown(kind, name, choices)


def check_range(name: str, value: Any, interval: str, *, optional: bool = False) -> None:
    """Require a number within an interval written as in mathematics, such as "[0, 1)"."""
    low, high = (float(end) for end in interval[1:-1].split(","))
    number = float(value) if isinstance(value, numbers.Real) and not isinstance(value, bool) else math.nan
    above = number >= low if interval[0] == "[" else number > low
    below = number <= high if interval[-1] == "]" else number < high
    if not (above and below) and not (optional and value is None):
        raise InputError(f"{name} must be a number in {interval}, not {value!r}.")


def check_count(name: str, value: Any, least: int = 1, *, optional: bool = False) -> None:
    is_count = isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= least
    if not is_count and not (optional and value is None):
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def as_switch(name: str, value: Any) -> bool:
    """A setting that is on or off. A quoted "false" is text, which Python alone would take for true."""
    word = str(value).lower()
    if word not in _ON + _OFF:
        raise InputError(f"{name} must be true or false, not {value!r}.")
    return word in _ON


def counted(count: float, noun: str) -> str:
    """As in "1 seed" and "3 seeds"."""
    return f"{count:.0f} {noun}" if count == 1 else f"{count:.0f} {noun}s"
