"""The optimizers. This package needs torch alone, so it fits into any training loop."""

from lit_adana.migrations.pickles import register_moved_modules
from lit_adana.optim.converting.from_adamw import from_adamw
from lit_adana.optim.dana import ADana, DanaMK4, DanaStar, DanaStarMK4, SoapDana
from lit_adana.optim.decay import add_log_time_decay
from lit_adana.optim.diagnostics.measures import statistics
from lit_adana.optim.diagnostics.summary import print_roles
from lit_adana.optim.drop_in import ADanaW, MuonDanaW
from lit_adana.optim.groups.roles import parameter_groups
from lit_adana.optim.matrix.method import MatrixMethod
from lit_adana.optim.registry import create_optimizer, optimizer_names, register_optimizer
from lit_adana.optim.step.clipping import clipped_gradients

__all__ = [
    "ADana",
    "ADanaW",
    "DanaMK4",
    "DanaStar",
    "DanaStarMK4",
    "MatrixMethod",
    "MuonDanaW",
    "SoapDana",
    "add_log_time_decay",
    "clipped_gradients",
    "create_optimizer",
    "from_adamw",
    "optimizer_names",
    "parameter_groups",
    "print_roles",
    "register_optimizer",
    "statistics",
]

register_moved_modules()
