"""Small line plots as TensorBoard images."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np


@contextmanager
def image(writer: Any, tag: str, step: int) -> Iterator[Any]:
    """Axes to draw on. pyplot is avoided, since it keeps global state and may want a screen."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 4), dpi=90)
    axes = figure.add_axes((0.13, 0.13, 0.84, 0.83))
    yield axes
    axes.legend(fontsize=8, loc="best")
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    writer.add_image(tag, np.asarray(canvas.buffer_rgba())[..., :3], step, dataformats="HWC")
