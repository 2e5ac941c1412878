"""ADana and its relatives (Ferbach et al., arXiv:2602.05298), with a trainer to measure them."""

__version__ = "0.2.0"
