"""Which runs to make, and launching them."""

import math
import time
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["sweep"]


def sweep(
    config: str | Path | Mapping[str, Any],
    *,
    scale: str | None = None,
    reuse: str | Path | None = None,
    time_limit: str | float | None = None,
    **overrides: Any,
) -> "pd.DataFrame":
    """Carry out a sweep file, or a dictionary with the same keys, and return its table for `lit_adana.reports.judge`.

    `overrides` replace keys such as `out` and `workers`. If some runs failed, it warns, and the table says which.
    `time_limit` is in seconds, or text such as "20m". If that stops the sweep, it warns, and the same call goes on.
    Workers are new processes, so a script must call this under `if __name__ == "__main__":`.
    """
    started = time.monotonic()
    import pandas as pd  # a worker imports this package too, and needs none of these

    from lit_adana.sweeps.driver import carry_out
    from lit_adana.sweeps.running.table import Table
    from lit_adana.sweeps.running.time_limit import TimeLimit
    from lit_adana.sweeps.spec import make_sweep, read_sweep
    from lit_adana.tables import Runs

    limit = TimeLimit(time_limit, started)
    if isinstance(config, Mapping):
        planned = make_sweep({"out": "runs/sweeps/sweep"} | _plain(config) | overrides)
    else:
        planned = read_sweep(str(config), scale, **overrides)
    table = Table(Path(planned.out), Path(reuse) if reuse else None)
    if carry_out(planned, table, None, limit) or limit.postponed:
        warnings.warn("Some runs of the sweep failed or were not made. Its output says which.", stacklevel=2)
    return pd.DataFrame(Runs.of(table.in_order()).rows(missing=math.nan))


def _plain(value: Any) -> Any:
    """As YAML would give it: lists for tuples, ranges and arrays, and text for paths."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return list(map(_plain, value))
    return str(value) if isinstance(value, Path) else getattr(value, "tolist", lambda: value)()
