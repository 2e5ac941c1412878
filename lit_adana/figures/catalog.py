"""Every figure: its experiment, and how it is drawn and saved."""

import textwrap
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch

from lit_adana.errors import InputError
from lit_adana.figures import claims, diagnostics, drop_ins, grids, ladders, synthetic
from lit_adana.figures.calibration import calibrated
from lit_adana.figures.results import Drawing, Results
from lit_adana.grouping import listed
from lit_adana.ownership import claim
from lit_adana.planning.precision import cpu_emulates_bfloat16
from lit_adana.reports.drawing.style import legend_above, literal, readable_ticks, styled
from lit_adana.reports.reading.table import read_table
from lit_adana.sweeps.cost import describe_cost, dry_run
from lit_adana.sweeps.driver import run_sweep
from lit_adana.sweeps.running.table import RESULTS, own_rows, read_rows, set_aside
from lit_adana.sweeps.running.time_limit import TimeLimit
from lit_adana.sweeps.spec import Sweep, read_sweep
from lit_adana.tables import Runs
from lit_adana.text import find_config, read_config
from lit_adana.training.assembly import precision_of
from lit_adana.training.config import RunConfig

SCALES = ("smoke", "cpu", "paper")


class Target(NamedTuple):
    draw: Callable[[Any], Drawing]
    experiment: str | None = None  # a file in configs/sweeps/figures, or a name for `parts`; None if it is synthetic
    seconds: dict[str, float] | None = None  # by scale: the time to which the runs' lengths are fitted
    parts: tuple[str, ...] = ()  # the files that make up an experiment whose points are not all searched alike


FIGURES = {
    "one-line": Target(ladders.saving, "one-line"),
    "headline": Target(ladders.horizon, "headline-joined", parts=("headline", "headline-rivals")),
    "horizon": Target(ladders.horizon, "horizon"),
    "pilot": Target(drop_ins.pilot, "pilot", {"smoke": 2, "cpu": 20 * 60, "paper": 20 * 60}),
    "batches": Target(
        drop_ins.batches, "batches", parts=("batches-large", "batches-middle", "batches-small", "batches-long")
    ),
    "claims": Target(claims.claims, "claims"),
    "scaling": Target(ladders.scaling, "scaling"),
    "loss-curves": Target(ladders.loss_curves, "scaling"),
    "fits": Target(ladders.fits, "scaling"),
    "floors": Target(ladders.floors, "scaling"),
    "lr-laws": Target(ladders.lr_laws, "scaling"),
    "kappa": Target(ladders.kappa, "kappa"),
    "best-kappa": Target(ladders.best_kappa, "kappa"),
    **{name: Target(ladders.scaling, name) for name in ("tuned-scaling", "batch", "ablation", "qwen3")},
    "instability": Target(grids.instability, "instability"),
    "damping": Target(grids.damping, "damping"),
    "weight-decay": Target(grids.weight_decay, "weight-decay"),
    "weight-decay-sizes": Target(grids.weight_decay_by_size, "weight-decay-sizes"),
    "clipsnr": Target(grids.clipsnr, "clipsnr"),
    "tau": Target(diagnostics.tau, "monitored"),
    "snr": Target(diagnostics.snr, "monitored"),
    "spectra": Target(diagnostics.spectra, "monitored"),
    "plrf": Target(synthetic.plrf),
    "moe-plrf": Target(synthetic.moe_plrf),
    "ademamix": Target(synthetic.ademamix),
    "schedules": Target(synthetic.schedules),
    "sparsity": Target(synthetic.sparsity),
}


def _sweep(experiment: str, scale: str, data: str | None, runs: Path) -> Sweep:
    folders = {"out": str(runs / "sweeps" / scale / experiment), "store": str(runs / "store")}
    sweep = read_sweep(f"sweeps/figures/{experiment}", scale, set={"data.path": data} if data else {}, **folders)
    on_this_cpu = scale == "cpu" and not torch.accelerator.is_available()
    if on_this_cpu and sweep.set.get("trainer.precision") == "bf16-mixed" and cpu_emulates_bfloat16():
        sweep.set["trainer.precision"] = "32-true"
    return sweep


def _sweeps(target: Target, scale: str, data: str | None, runs: Path) -> list[Sweep]:
    return [_sweep(name, scale, data, runs) for name in target.parts or [target.experiment] if name]


def _joined_table(sweeps: list[Sweep], folder: Path) -> Path:
    """The one table of an experiment, with the rows of all its parts. A run that two parts share is there once."""
    tables = [path for sweep in sweeps if (path := Path(sweep.out, RESULTS)).exists()]
    if len(sweeps) > 1 and tables:
        folder.mkdir(exist_ok=True)
        joined = {(row["run"], row.get("stage")): row for path in tables for row in read_rows(path)}
        names = {name for name, _ in joined}
        set_aside(folder, [row for row in own_rows(folder) if row["run"] not in names])
        Runs.of(list(joined.values())).write(folder / RESULTS)
    return folder / RESULTS


def cost(name: str, scale: str, data: str | None, runs: Path) -> str:
    sweeps = _sweeps(FIGURES[name], scale, data, runs)
    return describe_cost([line for sweep in sweeps for line in dry_run(sweep)]) if sweeps else "no training runs"


def _origin(scale: str, data: str) -> str:
    caveat = " (a test of the code: draw no conclusions)" if scale == "smoke" else ""
    return f"Scale: {scale}{caveat}. Data: {data}."


def _train(target: Target, sweep: Sweep, scale: str, reuse: Path | None, time_limit: TimeLimit) -> int:
    if not target.seconds:
        return run_sweep(sweep, reuse=reuse, time_limit=time_limit)
    if sweep.set.get("trainer.accelerator") == "gpu" and not torch.cuda.is_available():
        raise InputError("This figure needs a GPU at this scale. Without one, take the scale cpu or smoke.")
    fitted = calibrated(sweep, target.seconds[scale], reuse, time_limit)
    return run_sweep(fitted, reuse=reuse, time_limit=time_limit) if fitted else 0


def _can_draw(target: Target, table: Path, store: Path) -> bool:
    try:
        target.draw(Results(read_table(table)[0], store))
    except InputError:
        return False
    return True


def make_figure(
    name: str,
    scale: str,
    data: str | None,
    runs: Path,
    out: Path,
    table: Path | None = None,
    *,
    reuse: Path | None = None,
    time_limit: TimeLimit | None = None,
) -> int:
    """Run the experiment, unless `table` holds its results, and save the figure. Returns the exit status.

    If `time_limit` stops the experiment, the figure shows what there is so far.
    """
    target, time_limit = FIGURES[name], time_limit or TimeLimit()
    files = [f"{name}.{suffix}" for suffix in ("png", "pdf", "csv")]
    claim(out, f"figure {name}", files, lambda: all((out / file).exists() for file in files))
    if target.experiment is None:
        subject: Any = read_config(find_config("configs/synthetic.yaml"))[scale]
        origin = _origin(scale, "synthetic")
    else:
        sweeps = _sweeps(target, scale, data, runs)
        for sweep in sweeps:
            if table is None and (status := _train(target, sweep, scale, reuse, time_limit)):
                return status
        drawn = table or _joined_table(sweeps, Path(sweep.out).with_name(target.experiment))
        if time_limit.postponed and not _can_draw(target, drawn, Path(sweep.store)):
            print(f"fig-{name} has too few runs to draw so far.")
            return 0
        subject = Results(read_table(drawn)[0], Path(sweep.store))
        if table:  # it may come from any scale
            sizes = subject.table["total_params"]
            span = " to ".join(dict.fromkeys(f"{size:,.0f}" for size in (sizes.min(), sizes.max())))
            origin = f"Scale: {span} parameters. Data: the table {table.name}."
        else:
            config = RunConfig.read(listed(sweep.base), sweep.fixed)
            origin = f"{_origin(scale, Path(str(config.data.path)).name)} Precision: {precision_of(config)}."
            origin += " Not all runs have been made yet." if time_limit.postponed else ""
    with styled():
        drawing = target.draw(subject)
        if not any(axes.get_legend() for axes in drawing.figure.axes):
            legend_above(drawing.figure)
        caption = literal(f"{origin} {drawing.note}")
        width = int(drawing.figure.get_figwidth() * 16)
        drawing.figure.supxlabel(textwrap.fill(caption, width), fontsize=7.5, color="#444444")
        readable_ticks(drawing.figure)
        for suffix in ("pdf", "png"):
            drawing.figure.savefig(out / f"{name}.{suffix}", dpi=130)
    Runs.of(drawing.rows).write(out / f"{name}.csv")
    for warning in drawing.warnings:
        warnings.warn(warning, stacklevel=1)
    print(f"Wrote {out / name}.png, .pdf and .csv")
    return 0
