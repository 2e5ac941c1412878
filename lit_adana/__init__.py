"""ADana and its relatives (Ferbach et al., arXiv:2602.05298), with a trainer to measure them."""

from lit_adana.compat.old_releases import keep_old_import_paths

__version__ = "0.2.0"

keep_old_import_paths()
