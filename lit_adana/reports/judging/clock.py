"""Each point's time, from the typical cost of its optimizer's steps at that size."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from lit_adana.analysis.timing import mean_time, relative_margin, shared_hardware
from lit_adana.reports.judging.remarks import Remarks


def with_typical_hours(points: pd.DataFrame, remarks: Remarks) -> pd.DataFrame:
    """Adds `typical_hours`, the tokens at the median pace, so that a slow stretch of the machine counts for nobody."""
    if "timed_on" not in points:
        return points
    points = _timed_on_shared_hardware(points, remarks)
    rows, paces = points.to_dict("records"), defaultdict(list)

    def key(row: dict[str, Any], hardware: str | None) -> tuple[Any, ...]:
        return row["recipe"], row["series"], row["total_params"], row["costly_settings"], hardware

    for row in rows:
        for hardware, pace in row["paces"]:
            paces[key(row, hardware)].append(pace)
    typical = {kind: (float(np.median(own)), relative_margin(own, of_median=True)) for kind, own in paces.items()}
    hours, margins = [], []
    for row in rows:
        pace, margin = typical.get(key(row, next(iter(row["timed_on"]), None)), (np.nan, 0.0))
        hours.append(pace * row["tokens"] if row["hours"] > 0 else np.nan)
        margins.append(margin)
    return points.assign(typical_hours=hours, hours_margin=margins)


def _timed_on_shared_hardware(points: pd.DataFrame, remarks: Remarks) -> pd.DataFrame:
    """Seeds that were added on another machine count for the loss, and need not cost the table its times."""
    hardware = shared_hardware(points.loc[~points["unconfirmed"], "timed_on"])
    if hardware is None:
        return points
    remarks.warn("The runs were timed on several kinds of hardware, and only the times from this one count", hardware)
    times = [mean_time([(hardware, hours) for hours in timed.get(hardware, [])]) for timed in points["timed_on"]]
    return points.assign(**pd.DataFrame(times, points.index))
