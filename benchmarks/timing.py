"""Interleaved timing. A shared machine's speed drifts, so only neighbouring measurements are compared."""

import multiprocessing
import time
import traceback
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import torch

from lit_adana.errors import InputError, missing_package
from lit_adana.planning.precision import cpu_emulates_bfloat16

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
BFLOAT16 = DEVICE.type == "cuda" or not cpu_emulates_bfloat16()  # emulated, it would take hours
DTYPE = torch.bfloat16 if BFLOAT16 else torch.float32

HEADS = (6, 16) if DEVICE.type == "cuda" else (6,)  # the sizes of Enoki that are timed

Row = tuple[str, str]  # what is measured, and the figure


def now() -> float:
    if DEVICE.type == "cuda":
        torch.cuda.synchronize()
    return time.perf_counter()


def seconds(task: Callable[[], Any]) -> float:
    start = now()
    task()
    return now() - start


def interleaved(tasks: Mapping[str, Callable[[], Any]], rounds: int, warmup: int = 2) -> dict[str, np.ndarray]:
    """The seconds of each task in each round. Every other round runs backwards."""
    times: dict[str, list[float]] = {name: [] for name in tasks}
    for index in range(warmup + rounds):
        for name in list(tasks)[:: -1 if index % 2 else 1]:
            times[name].append(seconds(tasks[name]))
    return {name: np.array(values[warmup:]) for name, values in times.items()}


def spread(values: Any, unit: str = "×", digits: int = 2) -> str:
    low, median, high = np.quantile(values, [0.25, 0.5, 0.75])
    return f"{median:,.{digits}f}{unit} ({low:,.{digits}f}–{high:,.{digits}f})"


def in_a_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def rows_and_fault(part: Callable[[], Iterator[Row]]) -> tuple[list[Row], str | None]:
    """What the part has measured, and why it could not go on."""
    rows: list[Row] = []
    try:
        for row in part():
            rows.append(row)
    except ModuleNotFoundError as error:
        return rows, f"Not run: {missing_package('it', error)}"
    except InputError as error:  # it needs something that this machine lacks
        return rows, f"Not run: {error}"
    except Exception as error:
        traceback.print_exc()
        return rows, f"Failed: {type(error).__name__}: {error}"
    return rows, None
