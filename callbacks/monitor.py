"""What the diagnostics share: an interval, and a page in TensorBoard."""

import math
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities import rank_zero_warn
from torch.optim import Optimizer

from lit_adana.callbacks.reporting import close_theory, tensorboard
from lit_adana.errors import check_count
from lit_adana.optim.diagnostics.measures import Measure, Sums, Totals, read, watched
from lit_adana.optim.step.hooks import unwrapped

# TensorBoard's "Custom scalars" page: a row of charts for each of these tags.
_ROWS = {
    "Amplification of the momentum (theory: without a clip)": "snr/amplification/",
    "Relative size of the update (theory: the decay's share)": "updates/relative/",
    "Norm of the parameters": "updates/weight_norm/",
    "Norm of the gradient, after clipping": "updates/grad_norm/",
    "Median frequency of gradients (theory: its floor)": "tau/median/",
    "Exponent of the activations' spectrum (theory: the one that suits kappa)": "spectrum/two_rho/",
}


def _layout(tags: list[str]) -> dict[str, dict[str, list[Any]]]:
    """A chart for each tag that the run has, with one line for each run, so that its colour alone tells it apart."""
    rows = {"Loss (nats a token)": {"training": "train/loss", "validation": "val/loss"} if "train/loss" in tags else {}}
    for title, prefix in _ROWS.items():
        rows[title] = {
            tag.removeprefix(prefix): tag for tag in tags if tag.startswith(prefix) and tag != f"{prefix}all"
        }
    return {
        title: {name: ["Multiline", [f"{tag}$"]] for name, tag in row.items()} for title, row in rows.items() if row
    }


class Monitor(Callback):
    """A diagnostic that is due at the first step, at the last, and every `every_n_steps`."""

    def __init__(self, every_n_steps: int) -> None:
        check_count("every_n_steps", every_n_steps)
        self.every_n_steps, self._has_laid_out = every_n_steps, False

    def is_due(self, trainer: Trainer, step: int) -> bool:
        return step % self.every_n_steps == 0 or step in (1, trainer.max_steps)

    def lay_out_page(self, trainer: Trainer) -> None:
        """After the last monitor's first measurement. TensorBoard reads only a run's first layout."""
        last = [c for c in trainer.callbacks if isinstance(c, Monitor)][-1]  # type: ignore[attr-defined]
        if self is last and not self._has_laid_out and (writer := tensorboard(trainer)):
            layout = _layout(list(trainer.callback_metrics))
            self._has_laid_out = bool(layout.keys() & _ROWS.keys())
            if self._has_laid_out:
                writer.add_custom_scalars(layout)

    def teardown(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        close_theory(trainer)

    def on_exception(self, trainer: Trainer, module: LightningModule, exception: BaseException) -> None:
        close_theory(trainer)


class StepMonitor(Monitor):
    """Publishes one of the measures behind `statistics`, after each step that is due."""

    measure: Measure
    needs = ""  # what the optimizer must have, for the message when it does not

    def __init__(self, every_n_steps: int) -> None:
        super().__init__(every_n_steps)
        self._optimizer: Optimizer | None = None  # the first that has something to show
        self._step = 0

    def sums(self, module: LightningModule) -> Sums | None:
        return Sums(self._optimizer, self.measure, module)

    def publish(self, trainer: Trainer, optimizer: Optimizer, totals: Totals) -> None:
        raise NotImplementedError

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._optimizer = next(
            (each for each in map(unwrapped, trainer.optimizers) if watched(each, self.measure)), None
        )
        self._step = trainer.global_step
        if self._optimizer is None:
            rank_zero_warn(f"{type(self).__name__} is off: it needs {self.needs}.")

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        has_stepped, self._step = trainer.global_step > self._step, trainer.global_step
        if has_stepped and self._optimizer and self.is_due(trainer, self._step) and (sums := self.sums(module)):
            (totals,) = read(sums)
            if trainer.is_global_zero and totals and all(map(math.isfinite, totals["all"])):
                self.publish(trainer, self._optimizer, totals)
        self.lay_out_page(trainer)
