"""The eigenvalues of the activations' covariance, and the κ that their power law suggests."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.strategies import ModelParallelStrategy
from lightning.pytorch.trainer.states import TrainerFn
from torch import Tensor, nn

from lit_adana.analysis.spectrum import SpectrumFit, fit_spectrum
from lit_adana.callbacks.monitor import Monitor
from lit_adana.callbacks.plots import image
from lit_adana.callbacks.reporting import report, report_theory, tensorboard
from lit_adana.errors import InputError, check_count


class SpectrumMonitor(Monitor):
    """Spectra after the embedding, before and inside chosen MLPs, and after the final norm.

    Measured on a fixed validation batch: before training, at intervals, at the end, and under `validate`.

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

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        super().on_train_start(trainer, module)
        if trainer.global_step == 0:
            self._measure(trainer, module)

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        if trainer.global_step % self.every_n_steps == 0 or trainer.global_step == trainer.max_steps:
            self._measure(trainer, module)

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        if trainer.state.fn == TrainerFn.VALIDATING:
            self._measure(trainer, module)

    def _sites(self, model: Any) -> dict[str, nn.Module]:
        """The modules whose input is measured."""
        depth = len(model.blocks)
        layers = [0, depth // 2, -1] if self.layers is None else self.layers
        if any(not -depth <= layer < depth for layer in layers):
            raise InputError(f"SpectrumMonitor: layers={layers}, but the model's blocks are 0 to {depth - 1}.")
        sites = {"embedding": model.blocks[0].norm1}
        for layer in sorted({layer % depth for layer in layers}):
            sites |= {
                f"mlp_in_{layer}": model.blocks[layer].mlp,
                f"mlp_hidden_{layer}": model.blocks[layer].mlp.out,
            }
        return sites | {"final_norm": model.head}

    @torch.no_grad()
    def _measure(self, trainer: Trainer, module: Any) -> None:
        batch = module.data.validation_set(rows=max(self.tokens // module.data.seq_len, 1))[0]
        batch = batch[batch[:, 0] >= 0]  # without the rows that pad a short validation set
        module.data.check_ids(batch, module.model.shape.vocab_size)
        batch = batch.to(module.device)
        covariances: dict[str, Tensor] = {}

        def observer(site: str) -> Callable[[nn.Module, tuple[Tensor, ...]], None]:
            def observe(_: nn.Module, inputs: tuple[Tensor, ...]) -> None:
                if trainer.is_global_zero:
                    covariances[site] = _covariance(inputs[0].flatten(0, -2))

            return observe

        hooks = [site.register_forward_pre_hook(observer(name)) for name, site in self._sites(module.model).items()]
        try:
            # Compiled code would skip the hooks. Every rank runs the pass, since sharded parameters are gathered.
            with torch.compiler.set_stance("force_eager"), _as_in_training(trainer):
                module.model(batch[:, :-1], batch[:, 1:])
        finally:
            for hook in hooks:
                hook.remove()
        # Solving on the host keeps the solver's own waits away from the device.
        on_host = {site: matrix.to("cpu", non_blocking=matrix.is_cuda) for site, matrix in covariances.items()}
        if batch.is_cuda and on_host:
            torch.cuda.synchronize()
        if spectra := {site: _eigenvalues(matrix) for site, matrix in on_host.items() if matrix.isfinite().all()}:
            self._publish(trainer, spectra, samples=batch[:, 1:].numel())

    def _publish(self, trainer: Trainer, spectra: dict[str, np.ndarray], samples: int) -> None:
        fits: dict[str, SpectrumFit] = {}
        scalars: dict[str, float] = {}
        for site, eigenvalues in spectra.items():
            if fit := fit_spectrum(eigenvalues, samples):
                fits[site] = fit
                values = {"two_rho": fit.two_rho, "r_squared": fit.r_squared, "kappa": fit.kappa}
                values |= {"fit_first": fit.first, "fit_last": fit.last}
                scalars |= {f"{name}/{site}": value for name, value in values.items() if value is not None}
        if trainer.optimizers and "kappa" in trainer.optimizers[0].param_groups[0]:
            scalars["kappa_in_use"] = trainer.optimizers[0].param_groups[0]["kappa"]
            report_theory(trainer, {f"spectrum/kappa/{site}": scalars["kappa_in_use"] for site in fits})
        report(trainer, "spectrum", scalars, {f"eigenvalues/{site}": values for site, values in spectra.items()})
        if fits and (writer := tensorboard(trainer)):
            with image(writer, "spectrum/eigenvalues", trainer.global_step) as axes:
                for site, fit in fits.items():
                    shown = spectra[site][: 2 * fit.last]
                    ranks, ends = np.arange(1, len(shown) + 1), np.array([fit.first, fit.last])
                    (line,) = axes.plot(np.log10(ranks), np.log10(shown), label=f"{site}: 2ρ = {fit.two_rho:.2f}")
                    axes.plot(np.log10(ends), np.log10(fit.scale * ends**-fit.two_rho), "--", color=line.get_color())
                axes.set(xlabel="log10 of rank", ylabel="log10 of eigenvalue")


def _as_in_training(trainer: Trainer) -> AbstractContextManager[Any]:
    """FSDP2 gathers the parameters in bfloat16 for autocast, so there the pass needs autocast too."""
    sharded = isinstance(trainer.strategy, ModelParallelStrategy)
    return trainer.precision_plugin.forward_context() if sharded else nullcontext()


def covariance_eigenvalues(activations: Tensor) -> np.ndarray:
    """For (samples, channels), in descending order."""
    return _eigenvalues(_covariance(activations).cpu())


def _covariance(activations: Tensor) -> Tensor:
    x = (activations.cpu() if activations.is_mps else activations).to(torch.float64, copy=True)
    x -= x.mean(dim=0)
    gram = x.T @ x if len(x) >= x.size(1) else x @ x.T  # both have the same nonzero eigenvalues
    return gram / max(len(x) - 1, 1)


def _eigenvalues(covariance: Tensor) -> np.ndarray:
    return torch.linalg.eigvalsh(covariance).flip(0).clamp(min=0).numpy()
