"""The four optimizers of Ferbach et al., "Logarithmic-time Schedules for Scaling Language Models with
Momentum" (arXiv:2602.05298), and this project's combination of ADana with SOAP.
"""

from typing import ClassVar, Literal

import torch
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from lit_adana.errors import as_switch
from lit_adana.optim import options
from lit_adana.optim.base import RuleOptimizer
from lit_adana.optim.groups.frozen import train_once_unfrozen
from lit_adana.optim.groups.roles import check_qkv_in_thirds, parameter_groups
from lit_adana.optim.matrix.soap import Soap
from lit_adana.optim.rules import Rule


class ADana(RuleOptimizer):
    """AdamW with its averages and its weight decay scheduled in logarithmic time.

    With t completed updates, T = `total_steps`, and s the group's current `lr` over its peak, at most 1:

        ρ = δ/(δ + t)     m ← m + ρ(g − m)     v ← v + ρ(g² − v)     r = 1/(√v + ε)
        u = (g + α̃·(1 + t)^(1−κ)·m)·r
        θ ← max(1 − s·λ, 0)·θ − s·lr·u         λ = ω/(max(T/Ω, 1) + t)

    >>> import torch
    >>> weight = torch.nn.Parameter(torch.ones(1))
    >>> optimizer = ADana([weight], lr=0.1, omega=0)
    >>> weight.square().sum().backward()
    >>> optimizer.step()
    >>> round(weight.item(), 4)
    0.8

    Args:
        params: Parameters or parameter groups. A group can override any option below.
        lr: The learning rate, at its peak unless a scheduler or `peak_lr` says otherwise.
        total_steps: T, the planned number of updates. Not needed with `omega=0`.
        omega: ω, the strength of the weight decay. `lr` does not scale it. The default, min(4, 0.2·lr·T) at the peak
            `lr`, is the paper's 4 unless that would erase a trained model or a short run.
        delta: δ. The averages remember about the last 1/δ of the run so far.
        kappa: κ, the damping of the momentum. Smaller is faster and less stable.
        alpha_scale: α̃. The paper uses 1 at 65,536 tokens a batch, growing as batch^0.33.
        eps: ε.
        convention: "paper", or "released" for the numbers of the authors' public code.
        decay: "log-time", or "constant" for λ = ω/T.
        horizon_ratio: Ω.
        weight_decay: Only 0 is accepted, and means no decay unless `omega` is given beside it.
        peak_lr: The highest learning rate of the schedule. By default it is found from the scheduler, and from the
            rates that are set.
        fused: Compile the step into one pass over memory. False is the plain step, a tensor at a time.
        state_dtype: torch.bfloat16 keeps each average in two bytes, rounded stochastically. The default is float32.
    """

    _rule: ClassVar[Rule] = Rule()

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        total_steps: int | None = None,
        *,
        omega: float | None = None,
        delta: float = options.DELTA,
        kappa: float = options.KAPPA,
        alpha_scale: float = 1.0,
        eps: float = options.EPS,
        convention: Literal["paper", "released"] = "paper",
        decay: Literal["log-time", "constant"] = "log-time",
        horizon_ratio: float = options.HORIZON_RATIO,
        weight_decay: float | None = None,
        peak_lr: float | None = None,
        fused: bool = True,
        state_dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(params, self._rule, options.arguments_of(locals()))


class DanaStar(ADana):
    """ADana for sparse gradients: each parameter keeps time by how often it gets one.

        τ ← τ + ρ(|g|/(|g| + √v + ε) − τ)     t_eff = max(t·τ, 1)
        q = min(τ, ½)                         τ̃ = max(q/(1 − q), 1/(1 + t))
        u = √τ̃·(g + α̃·(1 + t_eff)^(1−κ)·m)·r

    The other symbols and the arguments are `ADana`'s.
    """

    _rule = Rule(star=True)


class DanaMK4(RuleOptimizer):
    """ADana with the amplified momentum clipped at c = `clipsnr`, which makes κ less critical.

        u = g·r + α̃·(m·r + clamp(t^(1−κ)·m·r, ±c))

    The other symbols and arguments are `ADana`'s.
    """

    _rule: ClassVar[Rule] = Rule(clipped=True)

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        total_steps: int | None = None,
        *,
        clipsnr: float = options.CLIPSNR,
        omega: float | None = None,
        delta: float = options.DELTA,
        kappa: float = options.KAPPA,
        alpha_scale: float = 1.0,
        eps: float = options.EPS,
        convention: Literal["paper", "released"] = "paper",
        decay: Literal["log-time", "constant"] = "log-time",
        horizon_ratio: float = options.HORIZON_RATIO,
        weight_decay: float | None = None,
        peak_lr: float | None = None,
        fused: bool = True,
        state_dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(params, self._rule, options.arguments_of(locals()))


class DanaStarMK4(DanaMK4):
    """`DanaStar`'s effective time with `DanaMK4`'s clip, and the latter's arguments.

    u = √τ̃·g·r + α̃·(√τ̃·m·r + clamp(t_eff^(1−κ)·√τ̃·m·r, ±c·τ̃))
    """

    _rule = Rule(star=True, clipped=True)


class SoapDana(RuleOptimizer):
    """ADana in the basis of SOAP (Vyas et al., arXiv:2409.11321). It is not in the ADana paper.

    For a matrix with the gradient G, L and R are averages of GGᵀ and GᵀG, and Q_L and Q_R
    approximate their eigenvectors. A prime marks the rotation X′ = Q_Lᵀ·X·Q_R:

        m ← m + ρ(G − m)     v ← v + ρ(G′² − v)     r = 1/(√v + ε)
        u = Q_L·((G′ + α̃·(1 + t)^(1−κ)·m′)·r)·Q_Rᵀ

    A matrix's first gradient sets its bases, and does not move it. The matrices inside the blocks
    are rotated; embeddings, the head, norm scales and biases get `ADana`, whose other symbols and
    arguments these are.

    >>> import torch
    >>> model = torch.nn.Linear(4, 4)
    >>> optimizer = SoapDana(model, lr=3e-3, total_steps=10_000)
    >>> [group["role"] for group in optimizer.param_groups]
    ['mlp', 'norm']

    Args:
        params: A module, or groups with a "role" as `parameter_groups` makes them.
        covariance_beta: The share of L and R that a step keeps.
        correct_covariances: Correct the bias of L and R, so that the first gradient weighs no more than the next.
        refresh_every: Updates between the power steps that refresh Q_L and Q_R.
        max_rotated_side: A longer side stays unrotated, since its L and Q take its length squared.
        split_qkv: Treat a fused projection of queries, keys and values as three matrices.
    """

    def __init__(
        self,
        params: ParamsT | nn.Module,
        lr: float | Tensor = 1e-3,
        total_steps: int | None = None,
        *,
        omega: float | None = None,
        delta: float = options.DELTA,
        kappa: float = options.KAPPA,
        alpha_scale: float = 1.0,
        eps: float = options.EPS,
        covariance_beta: float = options.COVARIANCE_BETA,
        correct_covariances: bool = True,
        refresh_every: int = options.REFRESH_EVERY,
        max_rotated_side: int = options.MAX_ROTATED_SIDE,
        split_qkv: bool = False,
        decay: Literal["log-time", "constant"] = "log-time",
        horizon_ratio: float = options.HORIZON_RATIO,
        weight_decay: float | None = None,
        peak_lr: float | None = None,
        fused: bool = True,
    ) -> None:
        defaults, model = options.arguments_of(locals()), params
        if isinstance(params, nn.Module):
            if as_switch("split_qkv", split_qkv or False):
                check_qkv_in_thirds(params)
            params = parameter_groups(params)
        super().__init__(params, Rule(), defaults, Rule(matrix_method=Soap()))
        if isinstance(model, nn.Module):
            train_once_unfrozen(self, model)
