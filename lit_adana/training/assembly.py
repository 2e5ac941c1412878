"""From a `RunConfig` to its precision, its plan and its Trainer."""

import os
import re
import warnings
from pathlib import Path
from typing import Any

import torch
from jsonargparse import Namespace
from lightning.pytorch import Trainer, seed_everything
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from lit_adana.callbacks.progress import StepProgressBar
from lit_adana.data.datamodule import TokenData
from lit_adana.errors import InputError, counted
from lit_adana.grouping import listed
from lit_adana.migrations.runs import EARLIER_PRECISION
from lit_adana.planning.driver import driver_mismatch
from lit_adana.planning.precision import default_precision
from lit_adana.planning.recipe import Plan
from lit_adana.run_folder.origins import Record, plan_run, saved_record
from lit_adana.training.config import RunConfig
from lit_adana.training.loggers import RunLogger
from lit_adana.training.schema import parser_of, silence_lightning


def precision_of(config: RunConfig, saved: Record | None = None) -> str:
    """A run that is `saved` goes on in the one that it began with, also on another machine."""
    if config.trainer.precision:
        return config.trainer.precision
    if saved and saved["settings"]["precision"] in ("bf16-mixed", "32-true"):
        return saved["settings"]["precision"]
    return EARLIER_PRECISION if config.model.earlier_defaults else default_precision(config.trainer.accelerator)


def plan_of(config: RunConfig, data: TokenData, saved: Record | None = None) -> Plan:
    """With the corpus and the origin that are `saved`, by default in the run's folder or at its `ckpt_path`."""
    if saved is None:
        saved = saved_record(config.folder, config.checkpoint_path, config.branch_from)
    if wanted := config.corpus_fingerprint:
        data.keep_to(wanted)
        if data.corpus.fingerprint != wanted:
            raise InputError(f"{data.path} has been replaced since the sweep began. Start the sweep again.")
    return plan_run(config.model, data, config.trainer.max_steps, saved, config.branch_from)


def build_trainer(config: RunConfig, folder: Path) -> Trainer:
    """One that logs into `folder`. This also seeds the process."""
    silence_lightning()
    seed_everything(config.seed_everything, workers=True)
    try:
        options = parser_of("fit").instantiate(Namespace(trainer=config.trainer.clone())).trainer
        options.accelerator = _usable_accelerator(options.accelerator)
        options.callbacks = listed(options.callbacks or [])
        if options.enable_progress_bar is not False and not any(isinstance(c, ProgressBar) for c in options.callbacks):
            options.callbacks.append(StepProgressBar())
        if options.logger is not False:
            own_loggers = [] if options.logger in (None, True) else listed(options.logger)
            options.logger = [RunLogger(folder), *own_loggers]
        if not options.plugins and _starts_its_own_ranks(options):
            options.plugins = [LightningEnvironment()]
        trainer = Trainer(**vars(options) | {"default_root_dir": folder})
    except (MisconfigurationException, ValueError, ModuleNotFoundError) as error:
        raise InputError(_cause_of(error)) from error
    environment = getattr(trainer.strategy, "cluster_environment", None)
    if isinstance(environment, SLURMEnvironment):
        environment.auto_requeue = False  # it would save inside the signal handler
        _check_slurm_tasks(trainer)
    return trainer


def _usable_accelerator(accelerator: Any) -> Any:
    if accelerator not in ("auto", "gpu", "cuda") or not (mismatch := driver_mismatch()):
        return accelerator
    if accelerator != "auto":
        raise InputError(mismatch)
    warnings.warn(f"{mismatch} This run uses the CPU.", stacklevel=1)
    return "cpu"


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


def _cause_of(error: Exception) -> str:
    """jsonargparse buries a logger's missing library among the types that it tried. A list keeps only the text."""
    if lacking := re.search(r"`pip install -U '?(([\w-]+)[^'`]*)", str(error)):
        return f"The trainer's settings need {lacking[1]}. `pip install {lacking[2]} --upgrade` adds it."
    return str(error)
