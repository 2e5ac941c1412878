"""A point of a sweep as a run of `fit`."""

import inspect
import os
import pkgutil
import tempfile
import threading
import typing
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, Self

import torch
import torch._dynamo

from lit_adana import source_code
from lit_adana.analysis.runs import NETWORK_ARGUMENT
from lit_adana.credentials import secrets_in
from lit_adana.data.datamodule import TokenData
from lit_adana.errors import InputError, nearest_hint
from lit_adana.grouping import listed
from lit_adana.migrations import stores
from lit_adana.optim.catalog import BUILT_IN, RIVALS
from lit_adana.optim.registry import takes_any_keyword
from lit_adana.planning.precision import default_precision
from lit_adana.planning.recipe import Plan, Recipe, identifying
from lit_adana.run_folder.origins import Record, saved_record
from lit_adana.run_folder.results import RESULT, read_result, run_settings, timing
from lit_adana.signals import run_in_child
from lit_adana.storage import locked, to_json
from lit_adana.sweeps.names import BETAS, OPTION, Settings, is_number, key_of
from lit_adana.sweeps.search.bracketing import rounded
from lit_adana.sweeps.spec import HOLDS_A_SECRET, Range, Sweep
from lit_adana.sweeps.trials.options import option_type, options_of
from lit_adana.sweeps.trials.trial import Outcome, Size, Trial, Trials, distinct
from lit_adana.training.assembly import devices_per_node, plan_of, precision_of
from lit_adana.training.config import RunConfig, as_yaml
from lit_adana.training.run import check_vocabulary, fit
from lit_adana.training.schema import parser_of

_OF_A_LADDER = ("ladder", "heads", "head_dim")
_STORED_RUNS_READ = 200


class _FitJob(NamedTuple):
    config: RunConfig
    devices: int

    def in_worker(self, gpu_share: float) -> None:
        with locked(self.config.folder, wait=True):  # someone may have started this run by hand
            pass
        if self.devices > 1:
            with tempfile.NamedTemporaryFile("w", suffix=".yaml") as file:  # which only this user can read
                print(as_yaml(self.config.as_plain()), file=file, flush=True)
                run_in_child(["fit", "--config", file.name])
            return
        torch.set_num_threads(int(os.environ["OMP_NUM_THREADS"].partition(",")[0]))
        if gpu_share < 1:  # or each of the runs on one GPU would size its work for all the memory
            torch.cuda.set_per_process_memory_fraction(gpu_share)
        # Each size adds its graphs, and past the default of 8 a worker would go on uncompiled.
        torch._dynamo.config.recompile_limit = torch._dynamo.config.accumulated_recompile_limit
        fit(self.config)

    def in_slurm_task(self) -> int:
        return fit(self.config.override({"checkpoint.requeue_on_sigterm": True}))  # the job is this run alone


@dataclass(frozen=True, kw_only=True)
class FitTrial(Trial):
    plan: Plan
    point_config: RunConfig  # still without its learning rate and its folder
    settings: dict[str, Any]
    passes: float  # over the corpus, or 0 if that is not at hand

    resumes = True

    def at(self, lr: float, stage: str | None = None) -> Self:
        plan, settings, point, tunable = replace(self.plan, lr=lr), self.settings | {"lr": lr}, self.point, self.tunable
        if (omega := plan.options.get("omega")) != self.plan.options.get("omega"):  # the default follows from the lr
            settings["optimizer_args.omega"] = omega
            point = point | {"omega": omega} if "omega" in point else point
            tunable = tunable | {"omega": omega} if "omega" in tunable and stage else tunable
        return replace(self, lr=lr, plan=plan, settings=settings, point=point, tunable=tunable, stage=stage)

    def identity(self) -> tuple[str, dict[str, Any]]:
        return self.plan.recipe.folder_name, self.settings

    def job(self) -> _FitJob:
        return _FitJob(self.point_config.override({"model.lr": self.lr, "run_dir": str(self.folder)}), self.devices)

    def outcome(self) -> Outcome | None:
        result = read_result(self.folder)
        if not result or result["status"] == "interrupted":
            return None
        return {name: result[name] for name in ("status", "val_loss")} | timing(result)

    def row(self, outcome: Outcome) -> dict[str, Any]:
        summary = self.plan.summary()
        row: dict[str, Any] = {name: summary.pop(name) for name in ("ladder", "heads", "optimizer") if name in summary}
        if network := summary.pop("network", None):
            row["model.network"], summary["counted_flops"] = network, bool(summary.pop("flops_per_token"))
        row |= {name: outcome[name] for name in ("val_loss", "status")} | {"lr": summary.pop("lr"), "seed": self.seed}
        row |= {name: self.settings.get(name) for name in ("head_dim", "vocab_size", "seq_len", "batch_size")}
        row["kappa"] = self.settings.get("optimizer_args.kappa")
        row |= self.point | self.tuning_columns() | summary | timing(outcome) | {"run": self.folder.name}
        row |= {"passes": round(self.passes, 3)} if self.passes > 1 else {}
        return row | {name: outcome[name] for name in ("last_lines",) if name in outcome}


class FitTrials(Trials):
    budget_axes = ("tokens_per_param", "trainer.max_steps")

    def __init__(self, sweep: Sweep, *, with_data: bool = True) -> None:
        super().__init__(sweep)
        self._with_data = with_data
        self._columns = list(dict.fromkeys(column for point in sweep.points() for column in point))
        for name in [*sweep.set, *self._columns, *sweep.tuned]:
            parser_of("fit").check_key(key_of(sweep.column(name)))
        self._base = RunConfig.read(listed(sweep.base), sweep.fixed | {"trainer.enable_progress_bar": False})
        if self._base.trainer.fast_dev_run:
            raise InputError("trainer.fast_dev_run leaves no result. To try a sweep, give it --dry_run.")
        if sweep.slurm is not None and secrets_in(self._base.as_plain()):
            raise InputError(f"`set` or `base` {HOLDS_A_SECRET}")
        self._pinned: dict[tuple[str | None, ...], Record] = {}
        self._known: dict[str, Trial] = {}
        self._earlier: set[str] = set()  # the optimizers whose runs keep the defaults of an earlier release
        self._lock = threading.Lock()  # the ladders are climbed side by side
        self._options_of, self._code_of = cache(self._find_options), cache(source_code.of_import_paths)

    def all(self) -> list[Trial]:
        sweep = self.sweep
        fixed = {sweep.column(name): value for name, value in sweep.set.items() if sweep.column(name) in BETAS}
        points = [fixed | point for point in sweep.points()]
        for column in [*fixed, *self._columns, *sweep.tuned]:
            wanting = [point for point in points if column in point or column in sweep.tuned]
            if not any(self._accepts(point, column) for point in wanting):
                known = {option for point in wanting for option in self._options(point)}
                hint = nearest_hint(_option_of(column), known) or " Check its spelling."
                raise InputError(f"No optimizer of this sweep has the option {column}.{hint}")
            for point in wanting:
                self._say_what_a_plugin_gets(point, column)
        trials = [
            self.trial({name: value for name, value in point.items() if self._has(point, name)}) for point in points
        ]
        if not any(trial.heads for trial in trials):
            unused = [name for name in _OF_A_LADDER if name in (*self._columns, *sweep.tuned)]
            if sweep.search.max_heads:
                unused.append("search.max_heads")
            if isinstance(sweep.devices, dict) and sweep.devices:
                unused.append("devices")
            if unused:
                raise InputError(f"{unused[0]} is for a ladder. Vary model.network_args to size a network.")
        return distinct(trials)

    def trial(self, chosen: Settings) -> Trial:
        with self._lock:
            if (key := to_json(chosen)) not in self._known:
                optimizer = chosen.get("optimizer", self._base.model.optimizer)
                self._known[key] = self._new_trial(chosen, earlier_defaults=optimizer in self._earlier)
            return self._known[key]

    def keep_stored_defaults(self, points: list[Trial], rows: list[dict[str, Any]]) -> list[Trial]:
        records = {}
        for folder in Path(self.sweep.store).glob("*/"):
            with suppress(InputError):  # a command's run has a result.json of its own making
                records[folder.name] = read_result(folder) or saved_record(folder)
        self._earlier = stores.begun_under_earlier_defaults(points, records, rows, self._first_runs)
        if not self._earlier:
            return points
        self._known.clear()
        return self.all()

    def _first_runs(self, point: Trial) -> Iterator[tuple[Trial, Trial]]:
        """Those with which the point's search may begin, each under today's defaults and the earlier ones."""
        starts = [point.chosen]
        if self.sweep.tune:
            guess = {name: value for name, value in self.sweep.first_guess(point.optimizer).items() if name != "lr"}
            starts.append(point.chosen | guess | {"seed": self.sweep.search_seed})
        for chosen in starts:
            yield self.trial(chosen), self._new_trial(chosen, earlier_defaults=True)

    def size_axes(self, trials: list[Trial]) -> list[str]:
        """A network's number, such as its width, of which each size has one value."""

        def follows_the_size(column: str) -> bool:
            pairs = {(trial.size.total_params, trial.point[column]) for trial in trials if column in trial.point}
            return len(pairs) == len(dict(pairs))

        numbers = [c for c in self._columns if all(is_number(trial.point.get(c, 0)) for trial in trials)]
        return ["heads", *(c for c in numbers if c.startswith(NETWORK_ARGUMENT) and follows_the_size(c))]

    def scaled_budget(self, trial: Any, factor: float) -> Settings:
        if trial.passes <= 1 < factor * trial.passes:  # repeated data would handicap the baseline
            return {}
        if trial.point_config.trainer.max_steps != -1:
            return {"trainer.max_steps": max(round(factor * trial.plan.steps), 1)}
        return {"tokens_per_param": factor * trial.plan.recipe.tokens_per_param}

    def cost_of(self, row: Mapping[str, Any]) -> float | None:
        return float(row.get("total_params") or 0) * float(row.get("tokens") or 0)

    def stored_rows(self) -> list[dict[str, Any]]:
        files = sorted(Path(self.sweep.store).glob(f"*/{RESULT}"), key=lambda file: file.stat().st_mtime)
        rows = []
        for file in files[-_STORED_RUNS_READ:]:
            with suppress(InputError):  # a command's own file has that name too
                rows.append({"status": None} | (read_result(file.parent) or {}))
        return rows

    def lent(self, winner: Any, borrower: Any) -> Settings:
        """A drop-in takes its rival's decay, whether that was tuned or not, unless it is given a weight_decay."""
        if borrower.optimizer not in RIVALS or borrower.settings.get("optimizer_args.weight_decay") is not None:
            return {}
        decay = {name: winner.settings.get(f"optimizer_args.{name}") for name in ("omega", "decay", "horizon_ratio")}
        return {name: value for name, value in decay.items() if value is not None}

    def declared_type(self, trial: Trial, column: str) -> type | None:
        if column in BETAS or _option_of(column) == "lr_scales":
            return float
        if key_of(column).startswith(OPTION):
            return option_type(trial.optimizer, _option_of(column))
        section, _, name = key_of(column).partition(".")
        owner: Any = {"model": Recipe, "data": TokenData.__init__}.get(section)
        hint = typing.get_type_hints(owner).get(name) if owner else None
        return next((kind for kind in (float, int) if kind in (hint, *typing.get_args(hint))), None)

    def _find_options(self, optimizer: str) -> dict[str, Any]:
        values = {name: value for point in self.sweep.points() for name, value in point.items()}
        for column, choice in self.sweep.tuned.items():
            values[column] = choice.middle if isinstance(choice, Range) else choice[len(choice) // 2]
        wanted = {c: value for c, value in values.items() if key_of(c).startswith(OPTION)}
        candidates = {_option_of(c): (0.9, 0.999) if c in BETAS else value for c, value in wanted.items()}
        candidates.pop("lr_scales", None)
        return options_of(optimizer, self._base.model.optimizer_args, candidates)

    def _options(self, point: Settings) -> dict[str, Any]:
        return self._options_of(point.get("optimizer", self._base.model.optimizer))

    def _accepts(self, point: Settings, column: str) -> bool:
        return not key_of(column).startswith(OPTION) or _option_of(column) in (*self._options(point), "lr_scales")

    def _has(self, point: Settings, column: str) -> bool:
        """False for an option that the optimizer lacks or does not use, so that AdamW is not run once for each κ."""
        options = self._options(point) | self._base.model.optimizer_args | point
        decay = None if "decay" in self.sweep.tuned else options.get("decay")
        return self._accepts(point, column) and (column, decay) != ("horizon_ratio", "constant")

    def _say_what_a_plugin_gets(self, point: Settings, column: str) -> None:
        name, option = point.get("optimizer", self._base.model.optimizer), _option_of(column)
        if name in BUILT_IN or not key_of(column).startswith(OPTION) or option == "lr_scales":
            return
        if not self._accepts(point, column):
            warnings.warn(f"{name} has no option {option}, so {column} is not varied for it.", stacklevel=1)
        elif takes_any_keyword(name):
            warnings.warn(f"{name} takes any keyword, and is given {option}. Check that it uses it.", stacklevel=1)

    def _config_of(self, chosen: Settings, *, earlier_defaults: bool) -> RunConfig:
        changes = {key_of(column): value for column, value in chosen.items() if column not in BETAS}
        if chosen.keys() & set(BETAS):
            options = self._options(chosen) | self._base.model.optimizer_args
            betas = chosen.get("optimizer_args.betas") or options["betas"]
            own = [chosen.get(name, beta) for name, beta in zip(BETAS, betas, strict=False)]
            changes[f"{OPTION}betas"] = [*own, *betas[len(BETAS) :]]
        if earlier_defaults:
            changes["model.earlier_defaults"] = True
        is_from_a_law = isinstance(self.sweep.lr, str) and self.sweep.lr != "search"
        changes["model.lr"] = "auto" if is_from_a_law else 1.0
        if is_from_a_law and self.sweep.lr != "auto":
            changes["model.lr_law"] = self.sweep.lr
        return self._base.override(changes)

    def _pinned_plan(self, config: RunConfig, data: TokenData) -> Plan:
        """A corpus may grow and a parent may train on during the sweep, whose runs all take them as they first were."""
        record = self._pinned.setdefault((data.path, config.branch_from, config.model.init_from), {})
        plan = plan_of(config, data, record)
        record["origin"] = plan.origin
        if self._with_data:
            record.setdefault("settings", {"corpus": data.corpus.fingerprint})
            plan = replace(plan, corpus=record["settings"]["corpus"])
        return plan

    def _settled(self, config: RunConfig, plan: Plan) -> RunConfig:
        """With all that its job must not choose for itself."""
        trainer = config.trainer.clone()
        if not trainer.precision:  # this machine's says nothing of a cluster's
            trainer.precision = precision_of(config) if self.sweep.slurm is None else default_precision("gpu")
        devices = self.sweep.devices_at(plan.summary().get("heads"))
        if devices or str(trainer.devices) == "auto":  # the sweep shares out the devices
            trainer.devices = devices or 1
        if "branch" in plan.origin:
            config = replace(config, branch_from=plan.parent["checkpoint"])
        elif checkpoint := plan.origin.get("start", {}).get("checkpoint"):
            config = replace(config, model=replace(config.model, init_from=checkpoint))
        return replace(config, trainer=trainer, corpus_fingerprint=plan.corpus)

    def _new_trial(self, chosen: Settings, *, earlier_defaults: bool) -> Trial:
        given = self._config_of(chosen, earlier_defaults=earlier_defaults)
        data = given.token_data()
        plan = self._pinned_plan(given, data)
        config, summary = self._settled(given, plan), plan.summary()
        devices = devices_per_node(config.trainer.devices)
        data.micro_batch_sizes(devices * config.trainer.num_nodes)
        settings = plan.settings()
        if self._with_data:
            settings = run_settings(plan, data, config.trainer.precision)
            check_vocabulary(data, plan.network.vocab_size, is_trained=bool(plan.origin))
        callbacks = config.as_plain()["trainer"]["callbacks"] if config.trainer.callbacks else []
        if callbacks:  # they may change the run, or record what a figure needs
            settings["callbacks"] = _identity_of_callbacks(callbacks)
        for warning in plan.warnings:
            warnings.warn(warning, stacklevel=1)

        # A point that leaves an axis alone still has a value on it, which decides what it is compared with.
        def values(columns: Iterable[str], options: dict[str, Any]) -> Settings:
            known = {f"optimizer_args.{name}": value for name, value in options.items()} | settings
            own = [column for column in columns if self._has(chosen, column)]
            return {column: chosen[column] if column in chosen else _setting(column, config, known) for column in own}

        return FitTrial(
            point={column: value for column, value in values(self._columns, {}).items() if value is not None},
            chosen=chosen,
            tunable=values(self.sweep.tuned, self._options(chosen)),
            optimizer=plan.recipe.optimizer,
            seed=plan.recipe.seed,
            lr=plan.lr,
            size=Size(*(summary[name] for name in Size._fields)),
            store=Path(self.sweep.store),
            heads=summary.get("heads"),
            vocab_size=plan.network.vocab_size,
            devices=devices,
            nodes=config.trainer.num_nodes,
            code=self._code_of((*plan.source_code(), *(callback["class_path"] for callback in listed(callbacks)))),
            plan=plan,
            point_config=config,
            settings=settings,
            passes=data.passes(plan.steps) if self._with_data else 0.0,
        ).at(rounded(plan.lr))


def _option_of(column: str) -> str:
    return "betas" if column in BETAS else key_of(column).removeprefix(OPTION).partition(".")[0]


def _identity_of_callbacks(callback: Any) -> Any:
    if isinstance(callback, list):
        return list(map(_identity_of_callbacks, callback))
    if not callback["class_path"].startswith("lit_adana.") or "init_args" not in callback:
        return callback
    declared = inspect.signature(pkgutil.resolve_name(callback["class_path"])).parameters.values()
    return callback | {"init_args": identifying(callback["init_args"], {p.name: p.default for p in declared})}


def _setting(column: str, config: RunConfig, settings: dict[str, Any]) -> Any:
    key = key_of(column)
    if column in BETAS:
        return (settings.get("optimizer_args.betas") or (None, None))[BETAS.index(column)]
    if key.startswith(OPTION):
        value = settings.get(key.removeprefix("model."), 1.0 if key.startswith(f"{OPTION}lr_scales.") else None)
        return list(value) if isinstance(value, tuple) else value
    return config.value(key)
