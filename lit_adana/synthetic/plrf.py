"""Power-law random features, alone or as a mixture of experts, with the exact population risk."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from lit_adana.synthetic.ensemble import Ensemble

_WINDOW = 16


class PLRF:
    """x_j ~ N(0, j^(−p)) for j ≤ v and p = 2·rho. The target is ⟨x, b⟩ with b_j = j^(−η), and the features are Wᵀx.

    The `experts` share W. A sample goes to expert i with probability ∝ i^(−ζ).
    """

    def __init__(
        self, rho: float, d: int, v: int, *, eta: float = 0.0, experts: int = 1, zeta: float = 1.0, seed: int = 0
    ) -> None:
        self.d, self.seed = d, seed
        j = torch.arange(1, v + 1, dtype=torch.float64)
        self.spread, self.b = j**-rho, j**-eta
        self.w = torch.randn(v, d, dtype=torch.float64, generator=torch.Generator().manual_seed(seed)) / d**0.5
        shares = torch.arange(1, experts + 1, dtype=torch.float64) ** -zeta
        self.shares = shares / shares.sum()
        # Features and target are jointly Gaussian, so d + 1 normals give a sample, however large v is.
        self._root = torch.linalg.qr(self.spread[:, None] * torch.column_stack([self.w, self.b]), mode="r").R.float()

    def default_lr(self, batch: int) -> float:
        """The authors' choice: ½·min(1, batch/Σ j^(−p))."""
        return 0.5 * min(1.0, batch / self.spread.square().sum().item())

    def risk(self, theta: Tensor) -> Tensor:
        """½·Σ_j j^(−p)·(Wθ − b)_j², averaged over the experts by their shares, for θ of (…, experts, d)."""
        return 0.5 * ((theta.double() @ self.w.T - self.b) * self.spread).square().sum(-1) @ self.shares

    def gradient(self, theta: Tensor, batch: int, generator: torch.Generator) -> Tensor:
        """Of one batch's mean loss, for θ of (K, experts, d). It is zero for an expert that was not drawn."""
        sample = torch.randn(batch, len(self._root), generator=generator) @ self._root
        features, targets = sample[:, :-1], sample[:, -1]
        drawn = torch.multinomial(self.shares, batch, replacement=True, generator=generator)
        errors = (theta[:, drawn] * features).sum(-1) - targets
        return torch.zeros_like(theta).index_add_(1, drawn, errors[..., None] * features / batch)

    def train(
        self, optimizer: str, settings: list[dict[str, Any]], *, steps: int, batch: int = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        """Log-spaced steps, and each setting's risk at them, (settings, steps). All see the same samples.

        One step's risk is noisy, so each is a geometric mean over the tenth of the run that leads up to it.
        """
        ensemble = Ensemble.named(optimizer, settings, (len(self.shares), self.d), steps)
        generator = torch.Generator().manual_seed(self.seed + 1)
        marks, risks = np.unique(np.geomspace(1, steps, 60).round().astype(int)), []
        for mark in marks:
            window = []
            for stop in np.unique(np.linspace(0.9 * mark, mark, _WINDOW).round().clip(ensemble.t + 1)):
                while ensemble.t < stop:
                    ensemble.step(self.gradient(ensemble.weights, batch, generator))
                window.append(self.risk(ensemble.weights).nan_to_num(torch.inf, torch.inf))
            risks.append(torch.stack(window).log().mean(dim=0).exp())
        return marks, torch.stack(risks, dim=1).numpy()
