"""`statistics`: what an optimizer's last step did, by role, with one wait for the device."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.optim import Optimizer

from lit_adana.optim.diagnostics.inspection import last_coefficients, review, rule_of
from lit_adana.optim.groups.roles import ROLES, parameter_roles
from lit_adana.optim.options import Group
from lit_adana.optim.rules import NEED_TOTAL_STEPS, Rule
from lit_adana.optim.step import shards
from lit_adana.optim.step.hooks import gradients_are_at_hand, last_step, unwrapped

# The low tail of τ̃ matters, so its bins are even in the logarithm.
TAU_DECADES, TAU_BINS = 7, 140
_QUANTILES = {"p01": 0.01, "p10": 0.1, "median": 0.5}
_WITHOUT_SNR = (None, "one", "nesterov", *NEED_TOTAL_STEPS)  # the momenta of the baselines and the ablations
_NO_ROLE, _ON_ITS_OWNER = "", "owner"

Totals = dict[str, list[float]]  # by role, and "all"


class Measure(NamedTuple):
    """Numbers that are added up over a role's parameters, and over the ranks."""

    length: int
    applies: Callable[[Rule | None], bool]
    parts: Callable[[Any, Group, Any], Iterator[Tensor]]  # from the optimizer, a group and one of its parameters
    of_matrix_state: bool = False  # a matrix method keeps what it reads whole, on the rank that owns the matrix


def statistics(optimizer: Optimizer, model: nn.Module | None = None) -> dict[str, float]:
    """The monitors' numbers for the step that has just been made, under tags such as "snr/m_norm/mlp".

    Call it after `step()`, and before `zero_grad()` if you want the gradient's and the update's norms. It gives those
    tags that the optimizer has, and changes nothing. If the parameters are sharded, every rank must call it.
    Muon, SOAP and other packages' optimizers have no norm of the update.

    >>> from lit_adana.optim import create_optimizer
    >>> model = nn.Linear(4, 4, bias=False)
    >>> optimizer = create_optimizer("adana", model, lr=1e-3, total_steps=10_000, fused=False)
    >>> model.weight.grad = torch.full((4, 4), 0.5)
    >>> optimizer.step()
    >>> statistics(optimizer)["snr/m_norm/mlp"]
    2.0

    Args:
        optimizer: Any torch optimizer. One that is not this package's gets the parameters' and gradients' norms.
        model: Gives roles to groups that have none. Without it, those count only under "all".
    """
    optimizer = unwrapped(optimizer)
    snr, tau, norms = read(*(Sums(optimizer, measure, model) for measure in (SNR, TAU, NORMS)))
    topics = {"snr": snr_numbers(optimizer, snr), "tau": tau_numbers(optimizer, tau), "updates": update_numbers(norms)}
    if (decay := decay_share(optimizer)) is not None:
        topics["updates"]["decay"] = decay
    return {f"{topic}/{name}": value for topic, numbers in topics.items() for name, value in numbers.items()}


class Sums:
    """A measure's sums by role. They stay on the device until `read`."""

    @torch.no_grad()
    def __init__(self, optimizer: Any, measure: Measure, model: nn.Module | None) -> None:
        self._measure, self._optimizer = measure, optimizer
        needs_roles = model is not None and not all("role" in group for group in optimizer.param_groups)
        self._roles: Mapping[Any, str] = parameter_roles(model) if model is not None and needs_roles else {}
        self._sums: dict[tuple[Any, str], tuple[Tensor, Tensor]] = {}  # by sharding and role, with a tensor like those
        for group, param in watched(optimizer, measure):
            self.add(group, param, measure.parts(optimizer, group, param))

    def add(self, group: Group, param: Tensor, parts: Iterable[Tensor]) -> None:
        rule, layout = rule_of(self._optimizer, group, param), shards.sharding(param)
        if self._measure.of_matrix_state and rule and rule.matrix_method:
            layout = _ON_ITS_OWNER if self._optimizer._owners.ranks > 1 else None
        key = layout, group.get("role") or self._roles.get(param, _NO_ROLE)
        if key not in self._sums:
            dtype = torch.float32 if param.is_mps else torch.float64
            self._sums[key] = torch.zeros(self._measure.length, dtype=dtype, device=param.device), param
        for part in parts:
            self._sums[key][0].add_(part.to(self._sums[key][0].device))

    def over_ranks(self) -> Iterator[tuple[str, Tensor]]:
        for layout in dict.fromkeys(layout for layout, _ in self._sums):
            own = {role: entry for (other, role), entry in self._sums.items() if other == layout}
            like = next(iter(own.values()))[1]
            table = torch.stack([total.to(like.device) for total, _ in own.values()])
            if layout == _ON_ITS_OWNER:
                torch.distributed.all_reduce(table)
            elif layout:
                shards.sum_over_shards(table, like)
            yield from zip(own, table.unbind(), strict=True)


def watched(optimizer: Optimizer, measure: Measure) -> list[tuple[Group, Tensor]]:
    pairs = ((group, param) for group in optimizer.param_groups for param in group["params"] if param.requires_grad)
    return [pair for pair in pairs if measure.applies(rule_of(optimizer, *pair))]


def read(*all_sums: Sums) -> list[Totals]:
    """In one transfer. Every rank must call this."""
    rows = [(index, role, row) for index, sums in enumerate(all_sums) for role, row in sums.over_ranks()]
    numbers = iter(torch.cat([row.to(rows[0][2].device) for *_, row in rows]).tolist() if rows else [])
    found: list[Totals] = [{} for _ in all_sums]
    for index, role, row in rows:
        values = [next(numbers) for _ in range(len(row))]
        for name in (role, "all"):
            found[index][name] = [a + b for a, b in zip(found[index].get(name, [0.0] * len(row)), values, strict=True)]
    return [{role: totals[role] for role in (*ROLES, "all") if role in totals} for totals in found]


def _snr_parts(optimizer: Optimizer, group: Group, param: Tensor) -> Iterator[Tensor]:
    rule: Any = rule_of(optimizer, group, param)
    for _, direction, c in review(optimizer, group, param):
        m = direction.state["m"]
        mfac = m.abs() * direction.r / direction.frequency**0.5
        amplified = direction.momentum_factor * mfac
        limit = c.clipsnr if rule.clipped else torch.inf
        sums = [m.square(), mfac, amplified.clamp(max=limit), (amplified > limit).to(m.dtype)]
        yield torch.stack([m.new_full((), m.numel()), *(values.sum() for values in sums)])


def snr_numbers(optimizer: Optimizer, totals: Totals) -> dict[str, float]:
    """‖m‖, mfac = |m|·r/√τ̃, α_fac = mfac times the factor that the rule applies, and the share that it clips."""
    c = _latest_coefficients(optimizer, SNR)
    numbers = {"schedule": c.momentum_factor} if c else {}
    for role, (count, m_squared, mfac, alpha_fac, clipped) in totals.items() if c else ():
        means = {"mfac": mfac, "alpha_fac": alpha_fac, "clipped": clipped}
        numbers |= {f"m_norm/{role}": m_squared**0.5} | {f"{k}/{role}": v / max(count, 1) for k, v in means.items()}
        numbers |= {f"amplification/{role}": alpha_fac / mfac} if mfac else {}
    return numbers


def _tau_parts(optimizer: Optimizer, group: Group, param: Tensor) -> Iterator[Tensor]:
    for _, direction, _ in review(optimizer, group, param):
        decades = direction.frequency.log10() + TAU_DECADES
        bins = (decades * (TAU_BINS / TAU_DECADES)).nan_to_num().clamp(0, TAU_BINS - 1)
        # bincount would wait for the device, and histc has no deterministic kernel on it.
        yield bins.new_zeros(TAU_BINS).index_add_(0, bins.long(), torch.ones_like(bins))


def tau_numbers(optimizer: Optimizer, counts: Totals) -> dict[str, float]:
    if not (c := _latest_coefficients(optimizer, TAU)):
        return {}
    quantiles = {
        f"{name}/{role}": max(10 ** (TAU_DECADES * (_quantile_in_bins(own, share) / TAU_BINS - 1)), c.tau_floor)
        for role, own in counts.items()
        for name, share in _QUANTILES.items()
        if any(own)
    }
    return quantiles | {"floor": c.tau_floor}


def _quantile_in_bins(counts: list[float], share: float) -> float:
    left = share * sum(counts)
    for index, count in enumerate(counts):
        if left <= count:
            return index + left / count
        left -= count
    return len(counts)


def _latest_coefficients(optimizer: Optimizer, measure: Measure) -> Any:
    found = (last_coefficients(optimizer, group, param) for group, param in watched(optimizer, measure))
    return max(filter(None, found), key=lambda c: c.time, default=None)


def decay_share(optimizer: Optimizer) -> float | None:
    """s·λ of the last step, or lr·weight_decay, in the last group that decays."""
    groups = [group for group in optimizer.param_groups if group.get("omega", group.get("weight_decay"))]
    found = (last_coefficients(optimizer, group, param) for group in reversed(groups) for param in group["params"])
    return next((1 - c.decay_factor for c in found if c), None)


def square(tensor: Tensor) -> Tensor:
    # On a CPU, pieces keep the copy small and the sum accurate.
    parts = tensor.reshape(-1).split(1 << 20) if tensor.is_cpu else [tensor]
    return torch.stack([part.float().square().sum() for part in parts]).sum()


def norm_part(column: str, value: Tensor) -> Tensor:
    """A squared norm as a part of NORMS. NaN stands for one that cannot be known."""
    before = ("weight", "grad", "update").index(column)
    return F.pad(value[None], (before, 2 - before))


def grad_part(param: Tensor, divisor: Tensor | None) -> Tensor:
    grad: Any = shards.local(shards.gradient(param))
    unclipped = square(grad.coalesce().values() if grad.is_sparse else grad)
    return norm_part("grad", unclipped if divisor is None else unclipped / divisor.to(unclipped).square())


def _norm_parts(optimizer: Optimizer, group: Group, param: Any) -> Iterator[Tensor]:
    divisor, rule = last_step(optimizer).divisor, rule_of(optimizer, group, param)
    weight = square(shards.local(param.detach()))
    unknown = torch.full_like(weight, torch.nan)
    yield norm_part("weight", weight)
    if not gradients_are_at_hand(optimizer):
        yield norm_part("grad", unknown) + norm_part("update", unknown)
    elif param.grad is not None:
        yield grad_part(param, divisor)
        if rule is None or rule.matrix_method:  # whose direction cannot be told from the state that it left
            yield norm_part("update", unknown)
            return
        for after, direction, c in review(optimizer, group, param):
            change = ((c.decay_factor - 1) * after - c.step_size * direction.u) / c.decay_factor
            yield norm_part("update", square(change))


def update_numbers(totals: Totals) -> dict[str, float]:
    numbers: dict[str, float] = {}
    for role, squares in totals.items():
        size, grad, update = (value**0.5 for value in squares)
        known = {"grad_norm": grad, "update_norm": update, "relative": update / size if size else torch.nan}
        numbers |= {f"weight_norm/{role}": size} | {f"{k}/{role}": v for k, v in known.items() if v < torch.inf}
    return numbers


SNR = Measure(5, lambda rule: bool(rule and rule.momentum not in _WITHOUT_SNR and rule.variance), _snr_parts, True)
TAU = Measure(TAU_BINS, lambda rule: bool(rule and rule.star), _tau_parts)
NORMS = Measure(3, lambda rule: True, _norm_parts)
