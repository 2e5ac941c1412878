"""The sparse oracle: how far a parameter moves between two of its gradients."""

import torch

from lit_adana.optim.options import DELTA
from lit_adana.optim.rules import ADAMW, Rule
from lit_adana.synthetic.ensemble import Ensemble

BETAS = (0.9, 0.99)  # a shorter memory than Adam's usual, so that the gaps outlast it at a p that is cheap to run
RULES = {
    "constant β₁ and β₂": ADAMW,
    "log-time β₁, constant β₂": Rule(gradient_term="none", momentum="one", variance="constant"),
    "log-time β₁ and β₂": Rule(gradient_term="none", momentum="one"),
    "log-time β₁ and β₂, times √τ̃": Rule(gradient_term="none", momentum="one", star=True),
}
_MEASURED_GAP = 10  # the one that follows this many gradients


def summed_update(rule: Rule, p: float, chains: int = 512, seed: int = 0) -> float:
    """The mean of |Σ u| from one gradient to the next, when a gradient of ±1 comes with probability p."""
    ensemble = Ensemble(rule, [{"lr": 1.0, "delta": DELTA, "betas": BETAS}], (chains,))
    generator = torch.Generator().manual_seed(seed)
    seen, total = torch.zeros(chains), torch.zeros(chains)
    while seen.min() <= _MEASURED_GAP:
        draw = torch.rand(chains, generator=generator)
        grad = (draw < p) * torch.where(draw < p / 2, 1.0, -1.0)
        seen += grad.abs()
        ensemble.weights = torch.zeros(1, chains)
        ensemble.step(grad[None])
        total += ensemble.weights[0] * (seen == _MEASURED_GAP)
    return total.abs().mean().item()
