"""Optimizers that were measured and are not offered. A sweep in a clone can name them by their import path."""

from lit_adana.optim import catalog
from lit_adana.optim.factories import LOG_DECAY, rule_factory
from lit_adana.optim.matrix.soap_muon import SoapMuon
from lit_adana.optim.rules import Rule

_BASES = {name: catalog._SOAP_MUON[name] for name in ("covariance_beta", "refresh_every", "max_rotated_side")}

# `muon-dana`, with SOAP-Muon's direction in place of Muon's.
soap_muon_dana = rule_factory(
    Rule(),
    catalog._MUON | _BASES | catalog._DAMPED | catalog._LOG_ADAM | LOG_DECAY,
    Rule(momentum="damped", variance=None, matrix_method=SoapMuon()),
)
