"""A point of a sweep as a `fit` command, in a folder named by all that decides its outcome."""

import hashlib
import json
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import yaml

from lit_adana.errors import InputError
from lit_adana.optim.registry import default_options
from lit_adana.storage import to_json
from lit_adana.sweeps.search import rounded
from lit_adana.sweeps.spec import Point, Sweep, as_flags, key_of
from lit_adana.training.configuration import Configuration, devices_per_node
from lit_adana.training.recipe import Plan, make_plan
from lit_adana.training.results import read_result, run_settings

_OPTION = "model.optimizer_args."


@dataclass(frozen=True)
class Run:
    point: Point
    plan: Plan
    flags: tuple[str, ...]
    settings: dict[str, Any]
    store: Path
    devices: int  # on each node
    nodes: int

    def at(self, lr: float) -> "Run":
        return replace(self, plan=replace(self.plan, lr=lr), settings=self.settings | {"lr": lr})

    @property
    def folder(self) -> Path:
        # 4 and 4.0 are one setting.
        canonical = json.loads(to_json(self.settings), parse_int=float)
        digest = hashlib.sha256(json.dumps(canonical, sort_keys=True).encode()).hexdigest()[:12]
        recipe = self.plan.recipe
        return self.store / re.sub(r"[^\w.-]", "-", f"{recipe.ladder}-{recipe.heads}-{recipe.optimizer}-{digest}")

    @property
    def command(self) -> list[str]:
        return ["fit", *self.flags, f"--model.lr={self.plan.lr!r}", f"--run_dir={self.folder}"]

    @property
    def label(self) -> str:
        recipe = self.plan.recipe
        rest = [f"{k}={v}" for k, v in self.point.items() if k not in ("optimizer", "heads", "seed")]
        return " ".join([recipe.optimizer, f"heads={recipe.heads}", *rest])

    def outcome(self) -> dict[str, Any] | None:
        """result.json, once the run has finished or diverged."""
        result = read_result(self.folder)
        return result if result and result["status"] != "interrupted" else None

    def row(self, status: str, val_loss: float | None) -> dict[str, Any]:
        """Its line in results.csv."""
        summary, plan = self.plan.summary(), self.plan
        row = {name: summary.pop(name) for name in ("ladder", "heads", "optimizer")}
        row |= {"val_loss": val_loss, "status": status, "lr": summary.pop("lr"), "seed": plan.recipe.seed}
        row |= {name: self.settings.get(name) for name in ("head_dim", "vocab_size", "seq_len", "batch_size")}
        row["kappa"] = self.settings.get("optimizer_args.kappa")
        return row | self.point | summary | {"run": self.folder.name}


def resolve(sweep: Sweep, *, with_data: bool = True) -> list[Run]:
    """Check every point, and give each distinct one as a run. Searched and listed rates are still to be set."""
    base = [*sweep.base_flags(), "--trainer.enable_progress_bar=false"]
    is_law = isinstance(sweep.lr, str) and sweep.lr != "search"
    rate = ["--model.lr=auto", *[f"--model.lr_law={sweep.lr}"] * (sweep.lr != "auto")] if is_law else ["--model.lr=1"]
    setup = Configuration("fit", base)
    base_optimizer = setup.recipe.optimizer
    points = sweep.points()
    applicable = [_applicable(point, base_optimizer) for point in points]
    columns = list(dict.fromkeys(column for point in points for column in point))
    if unused := [column for column in columns if not any(column in point for point in applicable)]:
        raise InputError(f"No optimizer of this sweep has the option {unused[0]}. Check its spelling.")

    runs: dict[Path, Run] = {}
    for point in applicable:
        flags = base + as_flags(point)
        setup.parse(flags + rate)
        trainer = setup.config.trainer
        plan = make_plan(setup.recipe, setup.data, trainer.max_steps)
        config = yaml.safe_load(setup.as_yaml())
        if str(trainer.devices) == "auto":  # the sweep shares out the devices
            flags.append("--trainer.devices=1")
        devices = 1 if str(trainer.devices) == "auto" else devices_per_node(trainer.devices)
        setup.data.rows_at_once(devices * trainer.num_nodes)
        settings = run_settings(plan, setup.data, setup.precision) if with_data else plan.settings()
        if config["trainer"]["callbacks"]:  # they may change the run, or record what a figure needs
            settings["callbacks"] = config["trainer"]["callbacks"]
        # A point that leaves an axis alone still has a value on it, which decides what it is compared with.
        values = {column: point.get(column, _setting(column, config, settings)) for column in columns}
        values = {column: value for column, value in values.items() if value is not None}
        run = Run(values, plan, tuple(flags), settings, Path(sweep.store), devices, trainer.num_nodes)
        run = run.at(rounded(plan.lr))
        runs.setdefault(run.folder, run)
    return list(runs.values())


def _applicable(point: Point, base_optimizer: str) -> Point:
    """Without the options that its optimizer lacks, so that AdamW is not run once for each κ."""
    options = default_options(point.get("optimizer", base_optimizer))
    keys = {column: key_of(column) for column in point}
    return {
        c: point[c] for c, key in keys.items() if not key.startswith(_OPTION) or key.removeprefix(_OPTION) in options
    }


def _setting(column: str, config: dict[str, Any], settings: dict[str, Any]) -> Any:
    key = key_of(column)
    if key.startswith(_OPTION):
        return settings.get(key.removeprefix("model."))
    value: Any = config
    for part in key.split("."):
        value = value.get(part) if isinstance(value, dict) else None
    return value
