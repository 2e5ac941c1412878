"""One `fit` or `validate` in a run folder, from the checks before it to the exit status."""

import os
import shlex
import shutil
import sys
import warnings
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment

from lit_adana.callbacks.reporting import METRICS
from lit_adana.callbacks.throughput import Throughput
from lit_adana.compat.lightning_internals import set_completed_steps
from lit_adana.data.datamodule import TokenData
from lit_adana.data.preparing.portable import tokenizer_files
from lit_adana.errors import InputError, counted
from lit_adana.networks.hugging_face import TransformersNetwork
from lit_adana.ownership import claim, is_stamped
from lit_adana.planning.precision import emulates_bfloat16
from lit_adana.planning.recipe import Plan
from lit_adana.run_folder import pretrained, published
from lit_adana.run_folder.checkpoints import Checkpoint, DamagedError, find_checkpoint, list_checkpoints, remove
from lit_adana.run_folder.origins import plan_run, saved_record
from lit_adana.run_folder.results import RESULT, STOPPED_EARLY, check_same_run, read_result, run_settings
from lit_adana.signals import StopRequest
from lit_adana.storage import as_json, locked, write_atomically
from lit_adana.training import branching
from lit_adana.training.assembly import build_trainer, plan_of, precision_of
from lit_adana.training.config import RunConfig
from lit_adana.training.loggers import close_loggers, rewind_logs
from lit_adana.training.module import DivergedError, LanguageModel
from lit_adana.training.resuming import AlreadyOverError, FolderState, RunKeeper, StoppedError
from lit_adana.training.sizing import out_of_memory_advice

EXIT_DIVERGED = 3


def fit(config: RunConfig, prepare: Callable[[Trainer], Any] | None = None) -> int:
    """Train, resume, or say that the run is over. Returns the exit status. `prepare` may add to the trainer."""
    config = _with_precision(config)
    trainer = build_trainer(config, config.folder)
    callbacks: list[Callback] = trainer.callbacks  # type: ignore[attr-defined]
    if not any(isinstance(callback, Throughput) for callback in callbacks):
        callbacks.append(Throughput())
    if prepare:
        prepare(trainer)
    module, data = LanguageModel(**vars(config.model)), config.token_data()
    try:
        return (_try_out if config.trainer.fast_dev_run else _train)(config, trainer, module, data)
    except DivergedError as error:
        kept = list_checkpoints(config.folder)
        remedy = f"The last good checkpoint is {kept[-1]}." if kept else "Try a lower lr."
        _say(trainer, f"Diverged: {error}. {remedy}")
        return _status(trainer, EXIT_DIVERGED)


def _with_precision(config: RunConfig) -> RunConfig:
    if config.trainer.precision:
        return config
    saved = saved_record(config.folder, config.checkpoint_path)
    return config.override({"trainer.precision": precision_of(config, saved)})


def _try_out(config: RunConfig, trainer: Trainer, module: LanguageModel, data: TokenData) -> int:
    """Lightning's `fast_dev_run`: the first steps of a new run and a short validation, with no file written."""
    module.given_plan = _checked_plan(replace(config, branch_from=None), data)
    trainer.fit(module, datamodule=data)
    _say(trainer, f"fast_dev_run: {counted(trainer.global_step, 'step')} and a validation ran. Nothing was saved.")
    return 0


def _train(config: RunConfig, trainer: Trainer, module: LanguageModel, data: TokenData) -> int:
    run_dir, stop = config.folder, StopRequest()
    with ExitStack() as held:
        try:
            data.micro_batch_sizes(trainer.world_size)
            start = FolderState()
            if trainer.is_global_zero:  # the others are sent its plan
                plan = _checked_plan(config, data)
                held.enter_context(locked(run_dir))
                start = _open_folder(trainer, config, data, plan)
            else:
                data.passes(1)  # which opens the corpus while rank 0 can still be told of a fault
        except (InputError, OSError) as error:
            if not _others_are_waiting(trainer):
                raise
            start = FolderState(refusal=str(error))
        if start.is_over and not _others_are_waiting(trainer):
            return _conclusion(trainer, run_dir)
        if start.refusal or start.is_over:
            trainer.loggers = []  # the folder is not this process's to write in
        held.callback(close_loggers, trainer)
        keeper = RunKeeper(run_dir, config.checkpoint, stop, start)
        trainer.callbacks += [keeper, keeper.stopwatch]  # type: ignore[attr-defined]
        try:
            with stop.listening():
                trainer.fit(module, datamodule=data)
        except AlreadyOverError:
            pass
        except StoppedError as error:
            _say(trainer, f"Stopped by {error} after step {trainer.global_step}. Run the same command to resume.")
            return _status(trainer, 128 + error.signal)
        except torch.OutOfMemoryError as error:
            raise InputError(out_of_memory_advice(module.plan, getattr(module, "workload", None))) from error
        return _conclusion(trainer, run_dir)


def _others_are_waiting(trainer: Trainer) -> bool:
    """Whether srun or torchrun has started other ranks, which learn of a refusal only if this one joins them."""
    environment = getattr(trainer.strategy, "cluster_environment", None)
    started_outside = environment is not None and environment.creates_processes_externally
    return trainer.world_size > 1 and started_outside


def _checked_plan(config: RunConfig, data: TokenData) -> Plan:
    plan = plan_of(config, data)
    data.passes(plan.steps)  # which refuses a corpus that is too short
    check_vocabulary(data, plan.network.vocab_size, is_trained=bool(plan.origin))
    return replace(plan, corpus=data.corpus.fingerprint)


def _announce(trainer: Trainer, plan: Plan, data: TokenData) -> None:
    for warning in plan.warnings:
        warnings.warn(warning, stacklevel=1)
    if "bf16" in trainer.precision and emulates_bfloat16(device := trainer.strategy.root_device):
        kind, memory = ("CPU", "") if device.type == "cpu" else ("GPU", ", and to need far less memory for attention")
        warnings.warn(
            f"this {kind} emulates bfloat16. --trainer.precision 32-true is likely to be much faster{memory}.",
            stacklevel=1,
        )
    if (passes := data.passes(plan.steps)) > 1:
        warnings.warn(
            f"this run will repeat data. It makes {passes:.2f} passes over {data.corpus.folder}.", stacklevel=1
        )
    _say(
        trainer,
        f"{plan.network.label} ({plan.summary()['total_params']:,} parameters), "
        f"{plan.recipe.optimizer} at lr {plan.lr:.3g}, {plan.steps:,} steps of {plan.batch_tokens:,} tokens, "
        f"in {trainer.default_root_dir}",
    )


def _open_folder(trainer: Trainer, config: RunConfig, data: TokenData, plan: Plan) -> FolderState:
    """Choose the checkpoint to go on from, and take the folder's logs back to its step."""
    run_dir, ckpt_path = config.folder, config.checkpoint_path
    settings, code = run_settings(plan, data, trainer.precision), plan.code_fingerprint()

    def check_same_code(saved: dict[str, Any]) -> None:
        if saved["code"] in (None, code):
            return
        change = f"code of {' or '.join(dict.fromkeys(plan.source_code()))} has changed since this run began."
        if saved["is_bound_to_its_code"]:
            remedy = f"Restore it, or give a new --run_dir: with --branch_from {run_dir} it goes on under the new code."
            raise InputError(f"The {change} {remedy}")
        warnings.warn(f"the {change}", stacklevel=1)

    copied = tokenizer_files(data.corpus.folder, run_dir)
    is_published = isinstance(plan.network, TransformersNetwork) and "start" in plan.origin
    names = ["config.yaml", RESULT, "checkpoints", METRICS, *copied, *([published.FOLDER] if is_published else [])]
    if not (is_stamped(run_dir / RESULT) and not os.access(run_dir, os.W_OK)):  # a finished run may be read-only
        claim(run_dir, "fit", names, lambda: _is_a_run(run_dir))
    if result := read_result(run_dir):
        check_same_run(result["settings"], settings, run_dir)
        if result["status"] != "interrupted" and not (result["status"] == "finished" and _has_lost_its_end(run_dir)):
            check_same_code(result)
            _say(trainer, f"This run has already {result['status']}. To repeat it, use a new --run_dir.")
            return FolderState(is_over=True)
    _announce(trainer, plan, data)
    checkpoint = _newest_complete_checkpoint(trainer)
    if ckpt_path and not checkpoint:
        checkpoint = Checkpoint(find_checkpoint(ckpt_path))
    elif ckpt_path and checkpoint and ckpt_path.resolve() in (p.resolve() for p in list_checkpoints(run_dir)[:-1]):
        raise InputError(f"{run_dir} has newer checkpoints than {ckpt_path}. To branch from it, use --branch_from.")
    step = 0
    if checkpoint:
        check_same_run(checkpoint.content["settings"], settings, checkpoint.path)
        check_same_code(checkpoint.content)
        step = checkpoint.content["global_step"]
        _say(trainer, f"Resuming after step {step} from {checkpoint.path}")
    is_branching = not checkpoint and "branch" in plan.origin
    source: Checkpoint | str | None = checkpoint
    if is_branching:
        source = checkpoint = _parent(plan, settings)
        step = plan.parent["step"]
        _say(trainer, "\n".join(branching.described(plan, settings)))
    elif not checkpoint and "start" in plan.origin:
        source = pretrained.checked_source(plan.origin["start"], data.corpus)
        _say(trainer, f"Starting from the parameters of {plan.recipe.init_from}")
    write_atomically(run_dir / "config.yaml", config.as_kept_yaml())
    for name in copied:
        shutil.copyfile(data.corpus.folder / name, run_dir / name)
    if source and is_published:
        published.keep_for_a_run(source, run_dir)
    (run_dir / RESULT).unlink(missing_ok=True)
    rewind_logs(trainer, step)
    path = checkpoint.path if checkpoint else None
    return FolderState(plan, settings, code, path, is_branching, network_code=plan.network.code_fingerprint())


def _is_a_run(run_dir: Path) -> bool:
    for path in list_checkpoints(run_dir):
        with suppress(InputError):
            return bool(Checkpoint(path, verify=False))
    has_begun = (run_dir / "config.yaml").exists() and (run_dir / METRICS / "train.jsonl").exists()
    return has_begun or is_stamped(run_dir / RESULT)


def _has_lost_its_end(run_dir: Path) -> bool:
    """Whether the last checkpoint is damaged, and one before it can make it again."""
    try:
        for last in list_checkpoints(run_dir)[1:][-1:]:
            Checkpoint(last)
    except DamagedError:
        return True
    return False


def _parent(plan: Plan, settings: dict[str, Any]) -> Checkpoint:
    branch = plan.parent
    if plan.steps == branch["step"] and branching.changes(branch["settings"], settings):
        raise InputError(
            f"{branch['parent']} is at step {plan.steps}. trainer.max_steps counts those too, so raise it."
        )
    return Checkpoint(Path(branch["checkpoint"]))


def _newest_complete_checkpoint(trainer: Trainer) -> Checkpoint | None:
    for path in reversed(list_checkpoints(Path(trainer.default_root_dir))):
        try:
            return Checkpoint(path)
        except DamagedError as error:
            remove(aside := path.with_suffix(".damaged"))
            path.rename(aside)
            warnings.warn(f"{error} It is set aside as {aside.name}.", stacklevel=1)
    return None


def _conclusion(trainer: Trainer, run_dir: Path) -> int:
    result = read_result(run_dir)
    if result is None or not trainer.is_global_zero:
        return 0
    if result["val_loss"] is not None:
        bits = f" ({result['val_bits_per_byte']:.4f} bits per byte)" if result["val_bits_per_byte"] else ""
        print(f"Validation loss after {result['steps']:,} steps: {result['val_loss']:.4f} nats a token{bits}")
    tensorboard = Path(sys.executable).with_name("tensorboard")
    program = str(tensorboard) if tensorboard.exists() else "tensorboard"
    # TensorBoard names a run by its path below the folder that it is given, and searches all of that folder.
    named = ["--logdir_spec", f"{run_dir.resolve().name}:{run_dir}"]
    if run_dir.resolve().parent.name == "runs":
        named = ["--logdir", str(run_dir.parent)]
    print("To see the curves:", shlex.join([program, *named]))
    return {"finished": 0, STOPPED_EARLY: 0, "diverged": EXIT_DIVERGED}.get(result["status"], 1)


class _Loader(Callback):
    def __init__(self, checkpoint: Checkpoint) -> None:
        self.checkpoint = checkpoint

    def on_validation_start(self, trainer: Trainer, module: Any) -> None:
        self.checkpoint.load_weights(module.model, precision=trainer.precision)
        set_completed_steps(trainer, self.checkpoint.content["global_step"])


def validate(config: RunConfig) -> int:
    """Print the validation loss of a checkpoint. Returns the exit status."""
    trainer = build_trainer(_with_precision(config), config.folder / "validate")
    module, data = LanguageModel(**vars(config.model)), config.token_data()
    checkpoint = Checkpoint(find_checkpoint(config.checkpoint_path or config.folder), verify=trainer.is_global_zero)
    saved, origin = checkpoint.content["settings"], checkpoint.content["origin"]
    start = {"start": origin["start"]} if "start" in origin else {}  # which may supply the network
    module.given_plan = plan_run(module.recipe.for_validation, data, 1, {"settings": saved, "origin": start})
    configured = as_json(module.given_plan.network.settings())
    check_vocabulary(data, saved["vocab_size"], is_trained=True)
    differing = [f"{key} is {saved.get(key)}, not {new}" for key, new in configured.items() if saved.get(key) != new]
    if differing:
        raise InputError(f"{checkpoint.path} holds another model: {'; '.join(differing)}. Use its run's config.yaml.")
    checkpoint.check_code_of(module.given_plan.network)
    trainer.callbacks.insert(0, _Loader(checkpoint))  # type: ignore[attr-defined]
    module.stays_on_device = True
    try:
        trainer.validate(module, datamodule=data, verbose=False)
    except DivergedError as error:
        _say(trainer, f"Diverged: {error}.")
        return _status(trainer, EXIT_DIVERGED)
    if trainer.is_global_zero:
        print(f"val_loss {module.val_loss:.6f} at step {trainer.global_step} of {checkpoint.path}")
        if module.val_bits_per_byte:
            print(f"val_bits_per_byte {module.val_bits_per_byte:.6f}")
    return 0


def check_vocabulary(data: TokenData, rows: int, *, is_trained: bool) -> None:
    size = data.corpus.vocab_size
    if data.corpus.knows_vocabulary and size > rows:
        remedy = pretrained.HOW_TO_ADD_TOKENS if is_trained else f"Set model.vocab_size to {size} or more."
        raise InputError(f"{data.corpus.folder} has a vocabulary of {size}, and the model has {rows} rows. {remedy}")


def _say(trainer: Trainer, message: str) -> None:
    if trainer.is_global_zero:
        print(message, file=sys.stderr, flush=True)


def _status(trainer: Trainer, status: int) -> int:
    """The process that the user started carries the status. Lightning would kill it if a child failed."""
    environment = getattr(trainer.strategy, "cluster_environment", None)
    return 0 if isinstance(environment, LightningEnvironment) and trainer.local_rank else status
