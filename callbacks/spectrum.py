"""The eigenvalues of the activations' covariance, and the κ that their power law suggests."""

from contextlib import AbstractContextManager, ExitStack, nullcontext
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.strategies import ModelParallelStrategy
from lightning.pytorch.trainer.states import TrainerFn
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor, nn

from lit_adana.analysis.spectrum import SpectrumFit, fit_spectrum
from lit_adana.callbacks.monitor import Monitor
from lit_adana.callbacks.plots import image
from lit_adana.callbacks.reporting import report, report_theory, tensorboard
from lit_adana.callbacks.sites import find_sites, observed
from lit_adana.errors import check_count
from lit_adana.optim.groups.roles import parameter_roles


class SpectrumMonitor(Monitor):
    """Spectra after the embedding, before and inside chosen MLPs, and after the final norm.

    Measured on a fixed validation batch: before training, at intervals, at the end, and under `validate`.
    In a LightningModule of one's own it is measured on the training batch of those steps.

    Args:
        every_n_steps: Optimizer steps between measurements.
        layers: The blocks whose MLP is measured; negative numbers count from the end.
            By default the first, the middle and the last.
        tokens: The size of the batch.
    """

    def __init__(self, every_n_steps: int = 2000, layers: list[int] | None = None, tokens: int = 4096) -> None:
        super().__init__(every_n_steps)
        check_count("tokens", tokens)
        self.layers, self.tokens = layers, tokens
        self._covariances: dict[str, tuple[Tensor, int]] = {}  # each with its samples
        self._watching, self._step = ExitStack(), 0

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        if not self._sites(trainer, module):
            rank_zero_warn("SpectrumMonitor is off: it finds no embedding, MLP or head in this model.")
        elif trainer.global_step == 0 and _has_validation_batch(module):
            self._measure(trainer, module)

    def on_train_batch_start(self, trainer: Trainer, module: Any, *_: Any) -> None:
        if not _has_validation_batch(module) and self.is_due(trainer, trainer.global_step + 1):
            self._step = trainer.global_step
            self._watching.enter_context(self._observed(trainer, module))

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        self._watching.close()
        if not _has_validation_batch(module):
            if trainer.global_step > self._step:  # and not in the middle of an accumulation
                self._solve(trainer)
        elif trainer.global_step % self.every_n_steps == 0 or trainer.global_step == trainer.max_steps:
            self._measure(trainer, module)
        self.lay_out_page(trainer)

    def on_validation_epoch_end(self, trainer: Trainer, module: Any) -> None:
        if trainer.state.fn == TrainerFn.VALIDATING and _has_validation_batch(module):
            self._measure(trainer, module)

    def _sites(self, trainer: Trainer, module: Any) -> dict[str, nn.Module]:
        groups = [group for optimizer in trainer.optimizers for group in optimizer.param_groups if "role" in group]
        roles = parameter_roles(module) | {param: group["role"] for group in groups for param in group["params"]}
        return find_sites(module, roles, self.layers)

    def _observed(self, trainer: Trainer, module: Any, limit: bool = True) -> AbstractContextManager[None]:
        def observe(site: str, activations: Tensor) -> None:
            if trainer.is_global_zero:
                activations = activations[: self.tokens if limit else None]
                self._covariances[site] = _covariance(activations), len(activations)

        return observed(self._sites(trainer, module), observe)

    @torch.no_grad()
    def _measure(self, trainer: Trainer, module: Any) -> None:
        batch = module.data.validation_set(rows=max(self.tokens // module.data.seq_len, 1))[0]
        batch = batch[batch[:, 0] >= 0]  # without the rows that pad a short validation set
        module.data.check_ids(batch, module.network.vocab_size)
        batch, was_training = batch.to(module.device), module.model.training
        module.reshard()
        # Compiled code would skip the hooks. Every rank runs the pass, since sharded parameters are gathered.
        eager = torch.compiler.set_stance("force_eager")
        with self._observed(trainer, module, limit=False), eager, _as_in_training(trainer):
            module.model.eval()(batch[:, :-1], batch[:, 1:])  # dropout and batch norm must not change the run
        module.model.train(was_training)
        module.reshard()
        self._solve(trainer)

    def _solve(self, trainer: Trainer) -> None:
        """On the host, which keeps the solver's own waits away from the device."""
        found, self._covariances = self._covariances, {}
        on_host = {site: matrix.to("cpu", non_blocking=matrix.is_cuda) for site, (matrix, _) in found.items()}
        if any(matrix.is_cuda for matrix, _ in found.values()):
            torch.cuda.synchronize()
        if spectra := {site: _eigenvalues(matrix) for site, matrix in on_host.items() if matrix.isfinite().all()}:
            self._publish(trainer, spectra, {site: samples for site, (_, samples) in found.items()})

    def _publish(self, trainer: Trainer, spectra: dict[str, np.ndarray], samples: dict[str, int]) -> None:
        fits: dict[str, SpectrumFit] = {}
        scalars: dict[str, float] = {}
        for site, eigenvalues in spectra.items():
            if fit := fit_spectrum(eigenvalues, samples[site]):
                fits[site] = fit
                values = {"two_rho": fit.two_rho, "r_squared": fit.r_squared, "kappa": fit.kappa}
                values |= {"fit_first": fit.first, "fit_last": fit.last}
                scalars |= {f"{name}/{site}": value for name, value in values.items() if value is not None}
        if trainer.optimizers and "kappa" in trainer.optimizers[0].param_groups[0]:
            scalars["kappa_in_use"] = trainer.optimizers[0].param_groups[0]["kappa"]
            report_theory(trainer, {f"spectrum/kappa/{site}": scalars["kappa_in_use"] for site in fits})
            if scalars["kappa_in_use"]:
                report_theory(trainer, {f"spectrum/two_rho/{site}": 1 / scalars["kappa_in_use"] for site in fits})
        report(trainer, "spectrum", scalars, {f"eigenvalues/{site}": values for site, values in spectra.items()})
        if fits and (writer := tensorboard(trainer)):
            with image(writer, "spectrum/eigenvalues", trainer.global_step) as axes:
                for site, fit in fits.items():
                    shown = spectra[site][: 2 * fit.last]
                    ranks, ends = np.arange(1, len(shown) + 1), np.array([fit.first, fit.last])
                    (line,) = axes.plot(np.log10(ranks), np.log10(shown), label=f"{site}: p = {fit.two_rho:.2f}")
                    axes.plot(np.log10(ends), np.log10(fit.scale * ends**-fit.two_rho), "--", color=line.get_color())
                axes.set(xlabel="log10 of rank", ylabel="log10 of eigenvalue")


def _has_validation_batch(module: Any) -> bool:
    """Whether it is this package's own module."""
    return hasattr(module, "recipe") and hasattr(module, "workload")


def _as_in_training(trainer: Trainer) -> AbstractContextManager[Any]:
    """FSDP2 gathers the parameters in bfloat16 for autocast, so there the pass needs autocast too."""
    sharded = isinstance(trainer.strategy, ModelParallelStrategy)
    return trainer.precision_plugin.forward_context() if sharded else nullcontext()


def _covariance(activations: Tensor) -> Tensor:
    x = (activations.cpu() if activations.is_mps else activations).to(torch.float64, copy=True)
    x -= x.mean(dim=0)
    gram = x.T @ x if len(x) >= x.size(1) else x @ x.T  # both have the same nonzero eigenvalues
    return gram / max(len(x) - 1, 1)


def _eigenvalues(covariance: Tensor) -> np.ndarray:
    return torch.linalg.eigvalsh(covariance).flip(0).clamp(min=0).numpy()
