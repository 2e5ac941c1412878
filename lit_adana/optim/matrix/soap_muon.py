"""SOAP-Muon: Muon's momentum, divided by its root mean square in SOAP's basis, then orthogonalised (Vyas et al.)."""

import torch
from torch import Tensor

from lit_adana.optim.matrix import soap
from lit_adana.optim.matrix.batch import Transformed
from lit_adana.optim.matrix.method import MatrixMethod
from lit_adana.optim.matrix.muon import muon_direction, nesterov
from lit_adana.optim.options import Group
from lit_adana.optim.rules import Rule, State


class SoapMuon(MatrixMethod):
    """The momentum is kept here, by the matrix's owner, since the bases need the gradient itself."""

    def state_size(self, rows: int, columns: int, rule: Rule, group: Group) -> int:
        return 2 * rows * columns + soap.size_of_bases(rows, columns, group)

    def transform(self, matrices: Tensor, state: State, rule: Rule, group: Group, t: int) -> Transformed:
        grads = soap.within_range(matrices)
        if not state:  # there is no basis yet, so this step is Muon's
            first = {"momentum_buffer": grads.clone(), "v": torch.zeros_like(grads)} | soap.first_bases(grads, group)
            return Transformed(muon_direction(grads, group), first)
        momentum, buffer = nesterov(grads, state["momentum_buffer"], group)
        bases = soap.bases_of(state)
        rotated = soap.within_range(soap.rotated(momentum, bases))
        v = state["v"].lerp(rotated.square(), 1 - group["covariance_beta"])
        normalized = rotated / (v.sqrt() + group["eps"] + soap.rounding_noise(rotated, v, 1.0))
        new = soap.with_bases_moved(state | {"momentum_buffer": buffer, "v": v}, grads, group, t)
        return Transformed(muon_direction(soap.rotated_back(normalized, bases), group), new)
