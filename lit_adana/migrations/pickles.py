"""Optimizers that earlier releases pickled whole. A pickle names each class by the module that it had then."""

import pkgutil
import sys
from typing import Any


def register_moved_modules() -> None:
    sys.modules["lit_adana.optim.decay_checks"] = pkgutil.resolve_name("lit_adana.optim.decay.checks")


def current_attributes(pickled: dict[str, Any]) -> dict[str, Any]:
    """Of a `RuleOptimizer` or a `ScheduledAdamW`."""
    current = dict(pickled)
    if not isinstance(getattr(pickled.get("_checks"), "_histories", None), list):  # they held nothing that a run needs
        current["_checks"] = pkgutil.resolve_name("lit_adana.optim.decay.checks:DecayChecks")(None)
    if "_rules" not in pickled:
        return current
    if "_vectors" not in pickled:
        current["_vectors"] = {p for group in pickled["param_groups"] for p in group["params"] if p.ndim < 2}
    rule, matrix_rule = pickled["_rules"]
    if matrix_rule and isinstance(matrix_rule.matrix_method, str | bool):  # "soap", and "muon" or True
        path = "soap:Soap" if matrix_rule.matrix_method == "soap" else "muon:Muon"
        method = pkgutil.resolve_name(f"lit_adana.optim.matrix.{path}")()
        current["_rules"] = rule, matrix_rule._replace(matrix_method=method)
    return current
