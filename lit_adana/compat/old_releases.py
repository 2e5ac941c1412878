"""What programs and stored runs of earlier releases need. `old_roles` has the same for their optimizer states."""

import importlib
import pkgutil
import sys
from collections.abc import Mapping
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Stored runs are identified by these even at their defaults. Any other setting counts only once it is changed, so
# adding one changes no identity.
_ALWAYS_WRITTEN = {
    *("optimizer", "schedule", "warmup_fraction", "final_lr_fraction", "cooldown_fraction", "grad_clip", "z_loss"),
    *("seed", "omega", "delta", "kappa", "alpha_scale", "eps", "convention", "decay", "horizon_ratio", "clipsnr"),
    *("weight_decay", "betas", "momentum", "bfloat16", "covariance_beta", "refresh_every", "max_rotated_side"),
    *("every_n_steps", "layers", "tokens", "peak_flops"),
}

_MOVED_INTO = {
    "data.preparing": "compression encoding folders hf_tokenizers hub portable readers sources tokenizers",
    "data.loading": "corpus order prefetch",
    "reports.reading": "cells logged table",
    "reports.judging": "comparison findings laws points remarks summary tuning",
    "reports.drawing": "fonts page plots style",
    "sweeps.backends": "local slurm",
    "sweeps.search": "descent",
    "optim.matrix": "muon",
    "optim.diagnostics": "inspection measures summary",
}
_MOVED = {
    **{f"{new.partition('.')[0]}.{name}": f"{new}.{name}" for new, old in _MOVED_INTO.items() for name in old.split()},
    **{f"training.{name}": f"run_folder.{name}" for name in ("checkpoints", "results", "sharded_files")},
    **{f"training.{name}": f"planning.{name}" for name in ("lr_laws", "memory", "precision", "recipe")},
    "training.signals": "signals",
    "optim.decay_checks": "optim.decay.checks",
    "optim.decay_probe": "optim.decay.probe",
    "optim.last_step": "optim.stepping",
    "optim.released_roles": "compat.old_roles",
    "sweeps.trials.options": "sweeps.options",
    "sweeps.runs": "sweeps.trials.fit",
}


def identifying(values: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a run's settings that belong to its identity."""
    return {k: v for k, v in values.items() if k in _ALWAYS_WRITTEN or k not in defaults or v != defaults[k]}


def pickled_matrix_method(name: str | bool) -> Any:
    """Earlier releases pickled "soap", and "muon" or True, where a pickle now names the class."""
    path = "soap:Soap" if name == "soap" else "muon:Muon"
    return pkgutil.resolve_name(f"lit_adana.optim.matrix.{path}")()


class _OldPaths(MetaPathFinder, Loader):
    """Importing a module by its old path gives the very module at its new one."""

    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        package, _dot, path = name.partition(".")
        return ModuleSpec(name, self) if package == "lit_adana" and path in _MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(f"lit_adana.{_MOVED[module.__name__.partition('.')[2]]}")


def keep_old_import_paths() -> None:
    sys.meta_path.append(_OldPaths())
