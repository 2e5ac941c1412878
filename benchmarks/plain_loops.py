"""A benchmark's own training loop as the command of a sweep, which stores each run and goes on where it was stopped."""

import inspect
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from lit_adana.sweeps import sweep

Train = Callable[..., dict[str, Any]]


def swept(train: Train, **settings: Any) -> pd.DataFrame:
    """The table of a sweep over the arguments of `train`, whose module calls `run_as_program`."""
    fields = [f"{{{name}}}" for name in inspect.signature(train).parameters]
    command = [sys.executable, "-m", train.__module__, "{run_dir}", *fields]
    return sweep({"command": command, "out": f"runs/sweeps/{train.__module__}"} | settings)


def run_as_program(train: Train) -> None:
    folder, *given = sys.argv[1:]
    kinds = [each.annotation for each in inspect.signature(train).parameters.values()]
    found = train(*(kind(text) for kind, text in zip(kinds, given, strict=True)))
    Path(folder, "result.json").write_text(json.dumps(found))
