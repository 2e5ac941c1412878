"""One `fit` or `validate` in a run folder, from the checks before it to the exit status."""

import shlex
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment

from lit_adana.callbacks.reporting import METRICS
from lit_adana.data.datamodule import TokenData
from lit_adana.errors import InputError
from lit_adana.storage import Records, locked, write_atomically
from lit_adana.training.checkpoints import Checkpoint, DamagedError, find_checkpoint, list_checkpoints, remove
from lit_adana.training.module import DivergedError, LanguageModel
from lit_adana.training.precision import cpu_emulates_bfloat16
from lit_adana.training.recipe import make_plan
from lit_adana.training.results import RESULT, check_same_run, read_result, run_settings
from lit_adana.training.resuming import CheckpointPolicy, RunKeeper, StoppedError, set_completed_steps
from lit_adana.training.signals import StopRequest

EXIT_DIVERGED = 3


class RunLogger(TensorBoardLogger):
    """TensorBoard events under the run folder, on one curve across resumes."""

    def __init__(self, run_dir: Path) -> None:
        super().__init__(run_dir, name="tensorboard", version="", default_hp_metric=False)

    def discard_after(self, step: int) -> None:
        self._kwargs["purge_step"] = step + 1 if step else 0

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """config.yaml and result.json hold them."""

    def save(self) -> None:
        """There is no hparams.yaml to write."""


def fit(
    trainer: Trainer,
    module: LanguageModel,
    data: TokenData,
    *,
    policy: CheckpointPolicy,
    config_text: str,
    ckpt_path: Path | None = None,
) -> int:
    """Train, resume, or say that the run is over. Returns the exit status."""
    run_dir, say = Path(trainer.default_root_dir), _speaker(trainer)
    data.rows_at_once(trainer.world_size)
    plan = make_plan(module.recipe, data, trainer.max_steps)
    passes = data.passes(plan.steps)
    _check_vocabulary(data, plan.shape.vocab_size)
    settings = run_settings(plan, data, trainer.precision)
    stop = StopRequest()

    with locked(run_dir) if trainer.is_global_zero else nullcontext():
        if result := read_result(run_dir):
            check_same_run(result["settings"], settings, run_dir)
            if result["status"] != "interrupted":
                say(f"This run has already {result['status']}. To repeat it, use a new --run_dir.")
                return _conclusion(trainer, run_dir)
        for warning in plan.warnings:
            say(f"Warning: {warning}")
        if "bf16" in trainer.precision and trainer.strategy.root_device.type == "cpu" and cpu_emulates_bfloat16():
            say("Warning: this CPU emulates bfloat16. --trainer.precision 32-true is likely to be much faster.")
        if passes > 1:
            say(f"Warning: this run will repeat data. It makes {passes:.2f} passes over {data.corpus.folder}.")
        say(
            f"{plan.recipe.ladder} {plan.shape.heads} ({plan.shape.total_params:,} parameters), "
            f"{plan.recipe.optimizer} at lr {plan.lr:.3g}, {plan.steps:,} steps of {plan.batch_tokens:,} tokens, "
            f"in {run_dir}"
        )
        start = _open_folder(trainer, settings, ckpt_path, config_text) if trainer.is_global_zero else None
        keeper = RunKeeper(run_dir, policy, settings, stop, start)
        trainer.callbacks += [keeper, keeper.stopwatch]  # type: ignore[attr-defined]
        try:
            with stop.listening():
                trainer.fit(module, datamodule=data)
        except DivergedError as error:
            kept = list_checkpoints(run_dir)
            say(f"Diverged: {error}. " + (f"The last good checkpoint is {kept[-1]}." if kept else "Try a lower lr."))
            return _status(trainer, EXIT_DIVERGED)
        except StoppedError as error:
            say(f"Stopped by {error} after step {trainer.global_step}. Run the same command to resume.")
            return _status(trainer, 128 + error.signal)
        return _conclusion(trainer, run_dir)


def _open_folder(trainer: Trainer, settings: dict[str, Any], ckpt_path: Path | None, config_text: str) -> Path | None:
    """Choose the checkpoint to go on from, and take the folder's logs back to its step."""
    run_dir, say = Path(trainer.default_root_dir), _speaker(trainer)
    checkpoint = _newest_whole(trainer)
    if ckpt_path and not checkpoint:
        checkpoint = Checkpoint(find_checkpoint(ckpt_path))
    elif ckpt_path and checkpoint and ckpt_path.resolve() in (p.resolve() for p in list_checkpoints(run_dir)[:-1]):
        raise InputError(f"{run_dir} has newer checkpoints than {ckpt_path}. To branch from it, use a new --run_dir.")
    step = 0
    if checkpoint:
        check_same_run(checkpoint.content["settings"], settings, checkpoint.path)
        step = checkpoint.content["global_step"]
        say(f"Resuming after step {step} from {checkpoint.path}")
    write_atomically(run_dir / "config.yaml", config_text)
    (run_dir / RESULT).unlink(missing_ok=True)
    _rewind_logs(trainer, step)
    return checkpoint.path if checkpoint else None


def _newest_whole(trainer: Trainer) -> Checkpoint | None:
    for path in reversed(list_checkpoints(Path(trainer.default_root_dir))):
        try:
            return Checkpoint(path)
        except DamagedError as error:
            remove(aside := path.with_suffix(".damaged"))
            path.rename(aside)
            _speaker(trainer)(f"Warning: {error} It is set aside as {aside.name}.")
    return None


def _rewind_logs(trainer: Trainer, step: int) -> None:
    for path in (Path(trainer.default_root_dir) / METRICS).glob("*.jsonl"):
        Records(path).rewind(step)
    for logger in trainer.loggers:
        if isinstance(logger, RunLogger):
            logger.discard_after(step)


def _conclusion(trainer: Trainer, run_dir: Path) -> int:
    result = read_result(run_dir)
    if result is None or not trainer.is_global_zero:
        return 0
    if result["val_loss"] is not None:
        print(f"Validation loss after {result['steps']:,} steps: {result['val_loss']:.4f} nats a token")
    tensorboard = Path(sys.executable).with_name("tensorboard")
    program = str(tensorboard) if tensorboard.exists() else "tensorboard"
    print("To see the curves:", shlex.join([program, "--logdir", str(run_dir)]))
    return {"finished": 0, "diverged": EXIT_DIVERGED}.get(result["status"], 1)


class _Loader(Callback):
    def __init__(self, checkpoint: Checkpoint) -> None:
        self.checkpoint = checkpoint

    def on_validation_start(self, trainer: Trainer, module: Any) -> None:
        self.checkpoint.load_weights(module.model)
        set_completed_steps(trainer, self.checkpoint.content["global_step"])


def validate(trainer: Trainer, module: LanguageModel, data: TokenData, ckpt_path: Path) -> int:
    """Print the validation loss of a checkpoint. Returns the exit status."""
    checkpoint = Checkpoint(find_checkpoint(ckpt_path), verify=trainer.is_global_zero)
    _check_vocabulary(data, checkpoint.shape.vocab_size)
    saved, configured = vars(checkpoint.shape), vars(module.recipe.shape(data))
    if differing := [f"{key} is {saved[key]}, not {configured[key]}" for key in saved if saved[key] != configured[key]]:
        raise InputError(f"{checkpoint.path} holds another model: {'; '.join(differing)}. Use its run's config.yaml.")
    trainer.callbacks.insert(0, _Loader(checkpoint))  # type: ignore[attr-defined]
    try:
        trainer.validate(module, datamodule=data, verbose=False)
    except DivergedError as error:
        _speaker(trainer)(f"Diverged: {error}.")
        return _status(trainer, EXIT_DIVERGED)
    if trainer.is_global_zero:
        print(f"val_loss {module.val_loss:.6f} at step {trainer.global_step} of {checkpoint.path}")
    return 0


def _check_vocabulary(data: TokenData, rows: int) -> None:
    if data.corpus.tokenizer and data.corpus.vocab_size > rows:
        raise InputError(
            f"{data.corpus.folder} has a vocabulary of {data.corpus.vocab_size}, and the model has {rows} rows. "
            "Leave model.vocab_size unset, or use the corpus that the model was trained on."
        )


def _speaker(trainer: Trainer) -> Any:
    return lambda message: print(message, file=sys.stderr, flush=True) if trainer.is_global_zero else None


def _status(trainer: Trainer, status: int) -> int:
    """The process that the user started carries the status. Lightning would kill it if a child failed."""
    environment = getattr(trainer.strategy, "cluster_environment", None)
    return 0 if isinstance(environment, LightningEnvironment) and trainer.local_rank else status
