"""SOAP: an elementwise rule, run in the eigenbasis of the gradients' covariances (Vyas et al., arXiv:2409.11321).

`SoapDana` has the equations. The rule's averages are stored in the rotated basis. Its first
moments are carried over whenever the basis changes, which equals averaging them in the
parameter's own basis and saves one rotation in each step.

No product here may use tensor cores. Their rounding would leave a thousandth of the gradient in directions that have
none, and dividing by its root mean square would make a full step of that.
"""

import math

import torch
from torch import Tensor

from lit_adana.optim import rules
from lit_adana.optim.matrix.batch import Transformed
from lit_adana.optim.matrix.method import MatrixMethod
from lit_adana.optim.matrix.products import exact_products
from lit_adana.optim.options import Group
from lit_adana.optim.rules import Rule, State

_AXES = {"left": 1, "right": 2}
_NULL = 1e-12  # an eigenvalue below this share of the largest is zero


class Soap(MatrixMethod):
    def final_rule(self, rule: Rule) -> Rule:
        return rules.SGD

    def setup_steps(self, rows: int, columns: int, group: Group) -> int:
        return int(min(rows, columns) <= group["max_rotated_side"])

    def state_size(self, rows: int, columns: int, rule: Rule, group: Group) -> int:
        return len(rule.state_names) * rows * columns + size_of_bases(rows, columns, group)

    def transform(self, matrices: Tensor, state: State, rule: Rule, group: Group, t: int) -> Transformed:
        grads = within_range(matrices)
        state = state or {name: torch.zeros_like(grads) for name in rule.state_names}
        if t < 0:
            return Transformed(torch.zeros_like(grads), state | first_bases(grads, group))

        bases, c = bases_of(state), rules.coefficients(rule, group, t)
        in_basis = rotated(grads, bases)
        if bases:
            c = c._replace(eps=c.eps + rounding_noise(in_basis, state["v"], c.v_correction))
        found = rules.direction(rule, in_basis, state, c)
        return Transformed(rotated_back(found.u, bases), with_bases_moved(state | found.state, grads, group, t + 1))


def size_of_bases(rows: int, columns: int, group: Group) -> int:
    return 2 * sum(side**2 for side in (rows, columns) if side <= group["max_rotated_side"])


def first_bases(grads: Tensor, group: Group) -> State:
    sides = [side for side, axis in _AXES.items() if grads.size(axis) <= group["max_rotated_side"]]
    covariances = {f"{side}_covariance": _covariance(grads, side) for side in sides}
    return covariances | {f"{side}_basis": _eigenvectors(grads, side) for side in sides}


def bases_of(state: State) -> State:
    return {side: state[f"{side}_basis"] for side in _AXES if f"{side}_basis" in state}


def with_bases_moved(state: State, grads: Tensor, group: Group, updates_in_basis: int) -> State:
    """The covariances take in this gradient, and the bases follow them when a refresh is due."""
    bases, beta = bases_of(state), group["covariance_beta"]
    rate = 1 - beta
    if group.get("correct_covariances"):  # as Adam corrects its averages. The first gradient, which set them, counts
        rate /= 1 - beta ** (updates_in_basis + 1)
    moved = {f"{side}_covariance": state[f"{side}_covariance"].lerp(_covariance(grads, side), rate) for side in bases}
    return state | moved if updates_in_basis % group["refresh_every"] else _with_new_bases(state | moved, bases)


def within_range(grads: Tensor) -> Tensor:
    """Scale down a matrix so large that the sum of its squares could overflow. Any other stays as it is."""
    limit = math.sqrt(torch.finfo(grads.dtype).max / grads[0].numel()) / 4
    return grads / (_largest_entry(grads) / limit).clamp(min=1.0)


def rounding_noise(in_basis: Tensor, v: Tensor, v_correction: float) -> Tensor:
    """What the rotation leaves in directions that have no gradient. Added to ε, it cannot become a full step."""
    largest = torch.maximum(_largest_entry(in_basis), _largest_entry(v).sqrt() * math.sqrt(v_correction))
    return torch.finfo(in_basis.dtype).eps * largest


def _largest_entry(matrices: Tensor) -> Tensor:
    return matrices.abs().amax(dim=(1, 2), keepdim=True)


def _covariance(grads: Tensor, side: str) -> Tensor:
    with exact_products(grads.device):
        return grads @ grads.mT if side == "left" else grads.mT @ grads


def rotated(x: Tensor, bases: State) -> Tensor:
    with exact_products(x.device):
        x = bases["left"].mT @ x if "left" in bases else x
        return x @ bases["right"] if "right" in bases else x


def rotated_back(x: Tensor, bases: State) -> Tensor:
    return rotated(x, {side: basis.mT for side, basis in bases.items()})


def _fit_for_solvers(covariances: Tensor) -> Tensor:
    """Finite and of size 1. A NaN gradient still reaches the parameters, as in AdamW, but raises nothing here."""
    covariances = covariances.nan_to_num(0.0, 0.0, 0.0)
    return covariances / _largest_entry(covariances).clamp(min=torch.finfo(covariances.dtype).tiny)


def _where_solvers_run(matrices: Tensor) -> Tensor:
    """An Apple GPU has no float64 and, before torch 2.13, no QR."""
    return matrices.cpu() if matrices.is_mps else matrices


def _orthonormal(matrices: Tensor) -> Tensor:
    with exact_products(matrices.device):
        return torch.linalg.qr(_where_solvers_run(matrices)).Q.to(matrices.device).contiguous()


def _eigenvectors(grads: Tensor, side: str) -> Tensor:
    """Of the covariance, as columns by falling eigenvalue. In float32 the solver can fail on a matrix of low rank."""
    precise = _where_solvers_run(grads).double()
    values, vectors = torch.linalg.eigh(_fit_for_solvers(_covariance(precise, side)))
    # Any basis of the null space will do, and the solver's choice turns on rounding. Diagonalising a fixed
    # matrix there makes runs repeatable, while the distinct diagonal entries leave the other vectors alone.
    is_null = values <= _NULL * values[:, -1:]
    ramp = torch.linspace(0, 1, values.size(1), dtype=values.dtype, device=values.device)
    tie_break = ((vectors.mT * ramp) @ vectors) * (is_null[:, :, None] & is_null[:, None, :])
    vectors = vectors @ torch.linalg.eigh(tie_break + torch.diag_embed((2 + ramp) * ~is_null)).eigenvectors
    return vectors.flip(2).to(grads.dtype).to(grads.device).contiguous()


def _with_new_bases(state: State, bases: State) -> State:
    """One power step and a QR for each side, with the averages moved along."""
    state, refreshed = dict(state), {}
    for side, basis in bases.items():
        with exact_products(basis.device):
            powered = _fit_for_solvers(state[f"{side}_covariance"]) @ basis
        order = (basis * powered).sum(dim=1).argsort(dim=1, descending=True, stable=True)  # by diag(QᵀLQ)
        refreshed[side] = _orthonormal(powered.take_along_dim(order[:, None, :], dim=2))
        state["v"] = state["v"].take_along_dim(order.unsqueeze(3 - _AXES[side]), dim=_AXES[side])
    for name in state.keys() & {"m", "short"}:
        state[name] = rotated(rotated_back(state[name], bases), refreshed)
    return state | {f"{side}_basis": basis for side, basis in refreshed.items()}
