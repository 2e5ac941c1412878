"""Methods that act on a whole matrix, where the other rules act on each of its entries alone."""

from lit_adana.optim.matrix.method import MatrixMethod
from lit_adana.optim.matrix.muon import Muon
from lit_adana.optim.matrix.soap import Soap

METHODS: dict[str, MatrixMethod] = {"muon": Muon(), "soap": Soap()}
