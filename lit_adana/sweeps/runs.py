"""A point of a sweep as a `fit` command, in a folder named by all that decides its outcome."""

import hashlib
import json
import threading
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import yaml

from lit_adana.errors import InputError
from lit_adana.optim.registry import default_options
from lit_adana.planning.recipe import Plan, make_plan
from lit_adana.run_folder.results import read_result, run_settings, timing
from lit_adana.storage import to_json
from lit_adana.sweeps.search import rounded
from lit_adana.sweeps.spec import BETAS, Point, Sweep, as_flags, column_of, key_of, listed
from lit_adana.training.configuration import Configuration, devices_per_node

_OPTION = "model.optimizer_args."
_BUDGET_AXES = ("tokens_per_param", "trainer.max_steps")


@dataclass(frozen=True)
class Run:
    point: Point
    plan: Plan
    flags: tuple[str, ...]
    settings: dict[str, Any]
    store: Path
    devices: int  # on each node
    nodes: int
    chosen: Point  # what the sweep sets for it, where `point` also has the defaults
    tunable: Point  # its values of the settings in `tune`
    stage: str | None = None

    def at(self, lr: float, stage: str | None = None) -> "Run":
        return replace(self, plan=replace(self.plan, lr=lr), settings=self.settings | {"lr": lr}, stage=stage)

    @property
    def folder(self) -> Path:
        # 4 and 4.0 are one setting.
        canonical = json.loads(to_json(self.settings), parse_int=float)
        digest = hashlib.sha256(json.dumps(canonical, sort_keys=True).encode()).hexdigest()[:12]
        return self.store / f"{self.plan.recipe.folder_name}-{digest}"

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

    def row(self, outcome: dict[str, Any]) -> dict[str, Any]:
        """Its line in results.csv."""
        summary, plan = self.plan.summary(), self.plan
        row = {name: summary.pop(name) for name in ("ladder", "heads", "optimizer")}
        row |= {
            "val_loss": outcome["val_loss"],
            "status": outcome["status"],
            "lr": summary.pop("lr"),
            "seed": plan.recipe.seed,
        }
        row |= {name: self.settings.get(name) for name in ("head_dim", "vocab_size", "seq_len", "batch_size")}
        row["kappa"] = self.settings.get("optimizer_args.kappa")
        tuning = self.tunable | {"stage": self.stage, "tuned": " ".join(self.tunable)} if self.stage else {}
        return row | self.point | tuning | summary | timing(outcome) | {"run": self.folder.name}


Ladder = list[list[Run]]  # points in the order of their turn, each with its seeds


def ladders(sweep: Sweep, runs: list[Run]) -> list[Ladder]:
    """Runs that differ only in their size and seed belong together, and with `tune` those of all budgets."""
    steps = ("heads", "seed", *_BUDGET_AXES * bool(sweep.tune))
    found: dict[str, dict[tuple[float, int], list[Run]]] = defaultdict(lambda: defaultdict(list))
    for run in runs:
        rest = {column: value for column, value in run.point.items() if column not in steps}
        found[to_json(rest)][run.plan.summary()["pfh"], run.plan.recipe.heads].append(run)
    by_cost = [[points[key] for key in sorted(points)] for points in found.values()]
    return _shared_first(sweep, by_cost) if sweep.tune else by_cost


def _shared_first(sweep: Sweep, by_cost: list[Ladder]) -> list[Ladder]:
    """What only some ladders have is tuned last, so that it cannot change a search that all of them make alike."""

    def place(seeds: list[Run]) -> tuple[Any, ...]:
        return seeds[0].plan.recipe.heads, *map(seeds[0].point.get, _BUDGET_AXES)

    def turn(seeds: list[Run]) -> tuple[bool, bool]:
        return not sweep.is_searched(seeds[0].plan.recipe.heads), place(seeds) not in shared

    shared = set.intersection(*(set(map(place, ladder)) for ladder in by_cost))
    return [sorted(ladder, key=turn) for ladder in by_cost]


def fixed_rates(sweep: Sweep, run: Run) -> list[Run]:
    return [run] if isinstance(sweep.lr, str) else [run.at(float(rate)) for rate in dict.fromkeys(listed(sweep.lr))]


def resolve(sweep: Sweep) -> list[Run]:
    return Resolver(sweep).runs()


class Resolver:
    """Checks a sweep's points and turns them into runs. Searched and listed learning rates are still to be set."""

    def __init__(self, sweep: Sweep, *, with_data: bool = True) -> None:
        self._sweep, self._with_data = sweep, with_data
        self._base = [*sweep.base_flags(), "--trainer.enable_progress_bar=false"]
        self._setup = Configuration("fit", self._base)
        self._base_optimizer = self._setup.recipe.optimizer
        self._base_options = self._setup.recipe.optimizer_args
        self._columns = list(dict.fromkeys(column for point in sweep.points() for column in point))
        self._known: dict[str, Run] = {}
        self._lock = threading.Lock()  # there is one parser, and the ladders are climbed side by side

    def runs(self) -> list[Run]:
        """Each distinct point."""
        fixed = {column_of(name): value for name, value in self._sweep.set.items() if column_of(name) in BETAS}
        points = [fixed | point for point in self._sweep.points()]
        for column in [*fixed, *self._columns, *self._sweep.tuned]:
            wanting = [point for point in points if column in point or column in self._sweep.tuned]
            if not any(self._accepts(point, column) for point in wanting):
                raise InputError(f"No optimizer of this sweep has the option {column}. Check its spelling.")
        runs: dict[Path, Run] = {}
        for point in points:
            run = self._run({column: value for column, value in point.items() if self._has(point, column)})
            runs.setdefault(run.folder, run)
        return list(runs.values())

    def varied(self, run: Run, changes: Point) -> Run:
        """The same point of the sweep, with other values of the tuned settings or another seed."""
        varied = self._run(run.chosen | changes)
        return replace(varied, point=run.point | {"seed": varied.plan.recipe.seed})

    def _options(self, point: Point) -> dict[str, Any]:
        return default_options(point.get("optimizer", self._base_optimizer))

    def _accepts(self, point: Point, column: str) -> bool:
        option = "betas" if column in BETAS else key_of(column).removeprefix(_OPTION)
        return not key_of(column).startswith(_OPTION) or option in self._options(point)

    def _has(self, point: Point, column: str) -> bool:
        """False for an option that the optimizer lacks or does not use, so that AdamW is not run once for each κ."""
        decay = (
            None if "decay" in self._sweep.tuned else (self._options(point) | self._base_options | point).get("decay")
        )
        return self._accepts(point, column) and (column, decay) != ("horizon_ratio", "constant")

    def _run(self, chosen: Point) -> Run:
        with self._lock:
            if (key := to_json(chosen)) not in self._known:
                self._known[key] = self._parse(chosen)
            return self._known[key]

    def _flags(self, chosen: Point) -> list[str]:
        settings = {column: value for column, value in chosen.items() if column not in BETAS}
        if chosen.keys() & set(BETAS):
            betas = chosen.get("optimizer_args.betas") or (self._options(chosen) | self._base_options)["betas"]
            settings["optimizer_args.betas"] = [chosen.get(name, beta) for name, beta in zip(BETAS, betas, strict=True)]
        return self._base + as_flags(settings)

    def _parse(self, chosen: Point) -> Run:
        sweep, setup, flags = self._sweep, self._setup, self._flags(chosen)
        is_law = isinstance(sweep.lr, str) and sweep.lr != "search"
        law = [f"--model.lr_law={sweep.lr}"] if sweep.lr != "auto" else []
        setup.parse(flags + (["--model.lr=auto", *law] if is_law else ["--model.lr=1"]))
        trainer = setup.config.trainer
        plan = make_plan(setup.recipe, setup.data, trainer.max_steps)
        config = yaml.safe_load(setup.as_yaml())
        devices = sweep.devices_at(plan.recipe.heads)
        if devices or str(trainer.devices) == "auto":  # the sweep shares out the devices
            flags.append(f"--trainer.devices={(devices := devices or 1)}")
        devices = devices or devices_per_node(trainer.devices)
        setup.data.micro_batch_sizes(devices * trainer.num_nodes)
        settings = run_settings(plan, setup.data, setup.precision) if self._with_data else plan.settings()
        if config["trainer"]["callbacks"]:  # they may change the run, or record what a figure needs
            settings["callbacks"] = config["trainer"]["callbacks"]

        # A point that leaves an axis alone still has a value on it, which decides what it is compared with.
        def values(columns: Iterable[str], options: dict[str, Any]) -> Point:
            known = {f"optimizer_args.{name}": value for name, value in options.items()} | settings
            return {c: chosen.get(c, _setting(c, config, known)) for c in columns if self._has(chosen, c)}

        point = {column: value for column, value in values(self._columns, {}).items() if value is not None}
        tunable = values(sweep.tuned, self._options(chosen))
        run = Run(point, plan, tuple(flags), settings, Path(sweep.store), devices, trainer.num_nodes, chosen, tunable)
        return run.at(rounded(plan.lr))


def _setting(column: str, config: dict[str, Any], settings: dict[str, Any]) -> Any:
    key = key_of(column)
    if column in BETAS:
        return (settings.get("optimizer_args.betas") or (None, None))[BETAS.index(column)]
    if key.startswith(_OPTION):
        value = settings.get(key.removeprefix("model."))
        return list(value) if isinstance(value, tuple) else value
    value = config
    for part in key.split("."):
        value = value.get(part) if isinstance(value, dict) else None
    return value
