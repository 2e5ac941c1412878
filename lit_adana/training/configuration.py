"""Configs and flags to a trainer, a module and its data, through LightningCLI."""

import argparse
import logging
import os
import pkgutil
import re
import warnings
from pathlib import Path
from typing import Any, NoReturn

import torch
import yaml
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from lit_adana.callbacks.progress import StepProgressBar
from lit_adana.callbacks.throughput import Throughput
from lit_adana.credentials import hidden, secrets_in
from lit_adana.data.datamodule import TokenData
from lit_adana.errors import InputError, counted, nearest_hint
from lit_adana.migrations.runs import EARLIER_PRECISION
from lit_adana.planning.driver import driver_mismatch
from lit_adana.planning.precision import default_precision
from lit_adana.planning.recipe import Plan, Recipe
from lit_adana.run_folder.origins import Record, plan_run, saved_record
from lit_adana.text import find_config, read_config
from lit_adana.training.loggers import RunLogger
from lit_adana.training.module import LanguageModel
from lit_adana.training.resuming import CheckpointPolicy

_TRAINER_DEFAULTS = {
    "val_check_interval": 0.1,
    "num_sanity_val_steps": 0,
    "log_every_n_steps": 10,
    "enable_checkpointing": False,
    "enable_model_summary": False,
    "inference_mode": False,
    "use_distributed_sampler": False,
}
# Trainer options that would silently change the recipe, and what takes their place.
_REPLACED = {
    "accumulate_grad_batches": "data.batch_size and data.micro_batch_size",
    "gradient_clip_val": "model.grad_clip",
    "gradient_clip_algorithm": "model.grad_clip",
    "default_root_dir": "run_dir",
    "use_distributed_sampler": "nothing: the data module shares out each batch",
    "limit_val_batches": "data.val_tokens",
    "check_val_every_n_epoch": "trainer.val_check_interval, which counts optimizer steps",
    **dict.fromkeys(
        ("max_epochs", "min_epochs", "min_steps", "limit_train_batches", "overfit_batches", "fast_dev_run"),
        "trainer.max_steps or model.tokens_per_param",
    ),
}
_PATHS = {
    "run_dir": "By default runs/LADDER-HEADS-OPTIMIZER.",
    "ckpt_path": "The checkpoint to validate, or to start from while the run folder has none of its own.",
    "branch_from": "A run or a checkpoint to go on from in a new run_dir, with other settings if you like.",
}
_PRECISIONS = {name: name for name in ("bf16-mixed", "32-true", "64-true", "bf16-true")}
_PRECISIONS |= {"bf16": "bf16-mixed", "32": "32-true", "64": "64-true"}
_SECTIONS = ("model", "data", "trainer", "checkpoint")
_MAPPINGS = ("model.optimizer_args", "model.network_args")
_INNER_DOT = "→"  # two levels inside a mapping, jsonargparse would keep a flag's value as text and drop its neighbours
_MISTYPED = re.compile(r"[Uu]nrecognized arguments: --([\w.]+)|does not accept (?:nested )?(?:key|option) '([\w.]+)'")
_NOISE = (
    "LightningCLI's args parameter",
    ".*does not have many workers",
    ".*smaller than the logging interval",
    ".*LeafSpec",
    "`max_epochs` was not set",  # the steps follow from the plan
    "Total length of .* is zero",  # a resume at the last step
)


class _Parser(LightningArgumentParser):
    @property
    def settings(self) -> list[str]:
        return [action.dest for action in self._actions if action.help != argparse.SUPPRESS]

    def unknown(self, name: str) -> InputError:
        return InputError(f"Unknown setting {name!r}.{nearest_hint(name, self.settings)} `fit --help` lists them all.")

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        """The cause alone. jsonargparse would print a page of usage before it."""
        if mistyped := _MISTYPED.search(message):
            group = re.search(r"Group '(\w+)'", message)
            name = mistyped[1] or (f"{group[1]}." if group else "") + mistyped[2]
            raise self.unknown(name)
        lines = [line.strip() for line in message.splitlines()]
        raise InputError(" ".join(lines)[:600])


class Configuration(LightningCLI):
    """Parses at once, and builds the trainer only on request, so that a laptop can plan a cluster's run."""

    def __init__(self, command: str, arguments: list[str]) -> None:
        self.command, self.is_reparsed = command, False
        for noise in _NOISE:
            warnings.filterwarnings("ignore", noise)
        for name in ("lightning.pytorch.utilities.rank_zero", "lightning.fabric.utilities.seed"):
            logging.getLogger(name).setLevel(logging.WARNING)
        super().__init__(
            LanguageModel,
            TokenData,
            args=_with_configs_read(arguments),
            run=False,
            save_config_callback=None,
            seed_everything_default=0,
            trainer_defaults=_TRAINER_DEFAULTS,
            parser_class=_Parser,
            parser_kwargs={"prog": f"python -m lit_adana {command}"},
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        for name, meaning in _PATHS.items():
            parser.add_argument(f"--{name}", type=str | None, help=meaning)
        parser.add_argument("--corpus_fingerprint", help=argparse.SUPPRESS)  # by which a sweep pins its corpus
        if self.command == "plan":
            meaning = "GiB on each GPU. By default what is free on this machine's first, or else 80."
            parser.add_argument("--gpu_memory", type=float | None, help=meaning)
        parser.add_class_arguments(CheckpointPolicy, "checkpoint", instantiate=False)
        parser.link_arguments("seed_everything", "model.seed", compute_fn=_seed)
        parser.link_arguments("seed_everything", "data.seed", compute_fn=_seed)

    def check_key(self, key: str) -> None:
        """The parser alone would take model.z_los for an abbreviation."""
        parser: Any = self.parser
        settings = set(parser.settings) - set(_SECTIONS)
        if not any(f"{key.rstrip('+')}.".startswith(f"{known}.") for known in settings):
            raise parser.unknown(key)

    def parse(self, arguments: list[str]) -> None:
        """Take other arguments. Building the parser is the slow part."""
        self.is_reparsed = True  # for a sweep's trial, which has no folder yet
        self.parse_arguments(self.parser, _with_configs_read(arguments))
        self.instantiate_classes()

    def instantiate_classes(self) -> None:
        options = self.config.trainer
        for key in _MAPPINGS:
            self.config[key] = _nested(self.config[key] or {})  # None if all its lines are commented out
        for key in ("model.optimizer", "trainer.devices", "trainer.num_nodes", "trainer.strategy"):
            if self.config[key] is None:
                raise InputError(f"{key} is empty. Give it a value, or remove its line.")
        for name, replacement in _REPLACED.items():
            if options[name] != self.parser.get_default(f"trainer.{name}"):
                raise InputError(f"trainer.{name} is not used here. In its place set {replacement}.")
        self.recipe = Recipe(**self.config.model.as_dict())
        self.data = TokenData(**self.config.data.as_dict())
        self.policy = CheckpointPolicy(**self.config.checkpoint.as_dict())
        self.run_dir = Path(self.config.run_dir or f"runs/{self.recipe.folder_name}").expanduser()
        self.ckpt_path = Path(self.config.ckpt_path).expanduser() if self.config.ckpt_path else None
        self.has_default_precision = options.precision is None
        options.precision = options.precision or self._default_precision()
        if str(options.precision) not in _PRECISIONS:
            raise InputError(f"trainer.precision={options.precision} is not supported. Use bf16-mixed or 32-true.")
        self.precision = _PRECISIONS[str(options.precision)]

    def _default_precision(self) -> str:
        """A run goes on in the one that it began with, also on another machine."""
        is_a_trial = self.is_reparsed and not self.config.run_dir
        saved = {} if is_a_trial or self.command == "plan" else saved_record(self.run_dir, self.ckpt_path)
        if (begun := saved.get("settings", {}).get("precision")) in ("bf16-mixed", "32-true"):
            return begun
        return EARLIER_PRECISION if self.recipe.earlier_defaults else default_precision(self.config.trainer.accelerator)

    def plan(self, saved: Record | None = None) -> Plan:
        """With the corpus and the origin that are `saved`, by default in the run's folder or at its `ckpt_path`."""
        if saved is None:
            saved = saved_record(self.run_dir, self.ckpt_path, self.config.branch_from)
        if wanted := self.config.corpus_fingerprint:
            self.data.keep_to(wanted)
            if self.data.corpus.fingerprint != wanted:
                raise InputError(f"{self.data.path} has been replaced since the sweep began. Start the sweep again.")
        return plan_run(self.recipe, self.data, self.config.trainer.max_steps, saved, self.config.branch_from)

    def as_yaml(self) -> str:
        config = self.config.clone()
        config.run_dir, config.ckpt_path = str(self.run_dir), None
        config.pop("corpus_fingerprint")
        text = self.parser.dump(config, skip_unset=False)
        if secrets := secrets_in(settings := yaml.safe_load(text)["trainer"]):  # as a logger's key
            text = yaml.safe_dump(yaml.safe_load(text) | {"trainer": _without(settings, secrets)}, sort_keys=False)
        return text

    def build(self, folder: Path) -> tuple[Trainer, LanguageModel]:
        """A trainer that logs into `folder`, and the module."""
        if self.config.trainer.accelerator in ("auto", "gpu", "cuda") and (mismatch := driver_mismatch()):
            if self.config.trainer.accelerator != "auto":
                raise InputError(mismatch)
            warnings.warn(f"{mismatch} This run uses the CPU.", stacklevel=1)
            self.config.trainer.accelerator = "cpu"
        try:
            self.config_init = self.parser.instantiate(self.config)
            options = self.config_init.trainer
            callbacks = _listed(options.callbacks)
            if self.command == "fit":
                callbacks += [] if any(isinstance(c, Throughput) for c in callbacks) else [Throughput()]
            if options.enable_progress_bar is not False and not any(isinstance(c, ProgressBar) for c in callbacks):
                callbacks.append(StepProgressBar())
            own_loggers = [] if isinstance(options.logger, bool) else _listed(options.logger)
            loggers = options.logger is not False and [RunLogger(folder), *own_loggers]
            plugins = _listed(options.plugins)
            if not plugins and _starts_its_own_ranks(options):
                plugins = [LightningEnvironment()]
            trainer = self.instantiate_trainer(
                default_root_dir=folder, callbacks=callbacks, logger=loggers, plugins=plugins or None
            )
        except (MisconfigurationException, ValueError, ModuleNotFoundError) as error:
            raise InputError(_cause_of(error)) from error
        strategy: Any = trainer.strategy
        if isinstance(environment := getattr(strategy, "cluster_environment", None), SLURMEnvironment):
            environment.auto_requeue = False  # it would save inside the signal handler
            _check_slurm_tasks(trainer)
        return trainer, self.config_init.model


def fit_command(arguments: list[str]) -> int:
    """`run.fit_command`, where earlier releases had it."""
    return pkgutil.resolve_name("lit_adana.training.run:fit_command")(arguments)


def _starts_its_own_ranks(options: Any) -> bool:
    """In a SLURM job of one task, Lightning would take that task for the whole run, and use one device."""
    one_task = SLURMEnvironment.detect() and os.environ.get("SLURM_NTASKS") == "1"
    under_torchrun = "TORCHELASTIC_RUN_ID" in os.environ
    return one_task and not under_torchrun and options.num_nodes == 1 and devices_per_node(options.devices) > 1


def _check_slurm_tasks(trainer: Trainer) -> None:
    wanted, tasks = trainer.num_nodes * trainer.num_devices, int(os.environ["SLURM_NTASKS"])
    if tasks != wanted:
        raise InputError(
            f"This run has {wanted} devices, and its SLURM job {counted(tasks, 'task')}. "
            f"Submit it with --nodes={trainer.num_nodes} --ntasks-per-node={trainer.num_devices}, and use srun."
        )


def devices_per_node(devices: Any) -> int:
    """How many devices `trainer.devices` stands for."""
    if isinstance(devices, list):
        return len(devices)
    if str(devices) in ("auto", "-1"):
        return torch.cuda.device_count() or 1
    if "," in str(devices):
        return len(str(devices).strip(",").split(","))
    if not str(devices).isdigit() or not int(devices):
        raise InputError(f"trainer.devices must be a number of devices, a list or auto, not {devices!r}.")
    return int(devices)


def _seed(seed_everything: bool | int) -> int:
    if isinstance(seed_everything, bool):
        raise InputError("seed_everything must be a whole number: a run is resumed by its seed.")
    return seed_everything


def _cause_of(error: Exception) -> str:
    """jsonargparse buries a logger's missing library among the types that it tried. A list keeps only the text."""
    if lacking := re.search(r"`pip install -U '?(([\w-]+)[^'`]*)", str(error)):
        return f"The trainer's settings need {lacking[1]}. `pip install {lacking[2]} --upgrade` adds it."
    return str(error)


def _without(settings: Any, secrets: set[str]) -> Any:
    """A setting that is left out falls back on its library's environment variable."""
    if isinstance(settings, list):
        return [_without(each, secrets) for each in settings]
    if not isinstance(settings, dict):
        return settings
    kept = {
        name: value for name, value in settings.items() if not isinstance(value, str) or hidden(value, secrets) == value
    }
    return {name: _without(value, secrets) for name, value in kept.items()}


def _listed(value: Any) -> list[Any]:
    return [] if value is None else list(value) if isinstance(value, list) else [value]


def _with_configs_read(arguments: list[str]) -> list[str]:
    """Replace each config's name by its settings, so that our reader finds and decodes the file."""
    result: list[str] = []
    for argument in arguments:
        if argument.startswith("--config="):
            result.append("--config")
            argument = argument.removeprefix("--config=")
        if result[-1:] in (["--config"], ["-c"]) and not argument.startswith("{"):
            settings = read_config(find_config(argument))
            # A section whose lines are all commented out reads as null.
            argument = as_argument({k: v for k, v in settings.items() if v is not None or k not in _SECTIONS})
        name, equals, value = argument.partition("=")
        if prefix := next((f"--{key}." for key in _MAPPINGS if name.startswith(f"--{key}.")), None):
            argument = prefix + name.removeprefix(prefix).replace(".", _INNER_DOT) + equals + value
        result.append(argument)
    return result


def _nested(mapping: dict[str, Any]) -> dict[str, Any]:
    """With a key such as lr_scales.head merged into lr_scales. The keys of `roles` are names, and keep their dots."""
    dotted = {str(name).replace(_INNER_DOT, "."): value for name, value in mapping.items()}
    nested = {name: value for name, value in dotted.items() if "." not in name}
    for name in [name for name in dotted if "." in name]:
        outer, _, inner = name.partition(".")
        if not isinstance(earlier := nested.get(outer) or {}, dict):
            raise InputError(f"{name} cannot be set, since {outer} is {earlier!r}.")
        merged = earlier | {inner: dotted[name]}
        nested[outer] = merged if outer == "roles" else _nested(merged)
    return nested


def as_argument(settings: dict[str, Any]) -> str:
    """Settings as the value of one --config."""
    return yaml.safe_dump(settings, default_flow_style=True, sort_keys=False, width=1 << 30).strip()
