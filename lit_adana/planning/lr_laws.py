"""`lr: auto`: the peak learning rate as a law of the model's size, lr = a·(b + P)^d."""

import math
from pathlib import Path
from typing import Any, NamedTuple

from lit_adana.errors import InputError
from lit_adana.optim.catalog import RIVALS
from lit_adana.storage import read_json

PAPER_SEQ_LEN = 2048


class Law(NamedTuple):
    where: dict[str, Any]  # the settings that it was fitted for
    a: float
    b: float
    d: float
    smallest: float  # the range of P in the fit
    largest: float


# From Ferbach et al., arXiv:2602.05298. (ladder, batch): {(optimizer, κ): (a, b, d)}
_PUBLISHED: dict[tuple[str, int], dict[tuple[str, float | None], tuple[float, float, float]]] = {
    ("enoki", 32): {
        ("adamw", None): (12.8, 1.67e4, -0.515),
        ("adamw-dw", None): (65.7, 9.83e3, -0.608),
        ("ademamix", None): (4.51, 6.71e3, -0.503),
        ("ademamix-dw", None): (7.28, 8.43e3, -0.525),
        ("muon", None): (2.19, 5.64e4, -0.417),
        ("adana", 0.75): (12.7, 9.55e3, -0.624),
        ("adana", 0.80): (17.6, 3.66e4, -0.624),
        ("adana", 0.85): (22.5, 1.22e5, -0.618),
        ("adana", 0.90): (68.9, 2.95e4, -0.667),
        ("adana-3", 0.75): (23.8, 8.13e3, -0.657),
        ("adana-5", 0.75): (45.7, 1.47e4, -0.627),
        ("adana-7", 0.75): (2.58, 6.04e3, -0.533),
        ("dana-mk4", 0.75): (56.0, 5.71e3, -0.708),
        ("dana-mk4", 0.85): (23.0, 1.46e4, -0.627),
        ("dana-star-mk4", 0.75): (41.0, 3.03e4, -0.661),
        ("dana-star-mk4", 0.85): (223, 2.40e6, -0.724),
    },
    ("enoki", 512): {
        ("adamw", None): (16.7, 1.58e7, -0.464),
        ("adana", 0.85): (85.3, 3.04e4, -0.654),
        ("dana-mk4", 0.85): (2470, 2.24e7, -0.826),
        ("dana-star-mk4", 0.85): (310, 1.40e4, -0.701),
    },
    ("qwen3", 32): {
        ("adamw", None): (2.16e4, 7.20e4, -0.873),
        ("adana", 0.85): (3.17, 3.99e4, -0.553),
        ("dana-mk4", 0.85): (1.20, 3.44e4, -0.501),
        ("dana-star-mk4", 0.85): (93.9, 1.71e4, -0.701),
    },
}
# Qwen3's upper end is the largest model that the paper trains.
_FITTED_SIZES = {"enoki": (7e6, 5.1e8), "qwen3": (1e8, 2.3e9)}
_BORROWED = {"dana-star": "dana-star-mk4"} | RIVALS
_DECISIVE = ("ladder", "network", "optimizer", "kappa")  # a law says nothing about other values of these


def published_laws() -> list[Law]:
    laws = []
    for (ladder, batch), table in _PUBLISHED.items():
        for (optimizer, kappa), (a, b, d) in table.items():
            where = {"ladder": ladder, "optimizer": optimizer, "batch_tokens": batch * PAPER_SEQ_LEN}
            where |= {"head_dim": {"enoki": 64, "qwen3": 128}[ladder], "vocab_size": 50_304, "schedule": "cosine"}
            where |= {"tokens_per_param": 20, "omega": 4, "alpha_scale": 2.5 if batch == 512 else 1}
            laws.append(Law(where | ({"kappa": kappa} if kappa else {}), a, b, d, *_FITTED_SIZES[ladder]))
    return laws


def read_laws(path: str) -> list[Law]:
    """The laws in an lr_laws.json, as `report` writes it."""
    if not Path(path).is_file():
        raise InputError(f"model.lr_law: there is no file {path}. `report` writes one, as lr_laws.json.")
    try:
        return [Law(*(entry[name] for name in Law._fields)) for entry in read_json(Path(path), "law")["laws"]]
    except (KeyError, TypeError) as error:
        raise InputError(f"model.lr_law: {path} is not an lr_laws.json from `report` ({error!r}).") from None


def learning_rate(laws: list[Law], size: int, run: dict[str, Any]) -> tuple[float, list[str]]:
    """The rate at P = `size` by the law nearest to the settings `run`, and the reasons to doubt it."""
    doubts = []
    name = run["optimizer"]
    if name in _BORROWED and not any(law.where.get("optimizer") == name for law in laws):
        run = run | {"optimizer": _BORROWED[name]}
        doubts.append(f"{name} has no law of its own, so this uses that of {_BORROWED[name]}.")
    fitting = [law for law in laws if not set(_differences(law, run)) & set(_DECISIVE)]
    if not fitting:
        kappa = f" at kappa={run['kappa']}" if "kappa" in run else ""
        raise InputError(
            f"lr: auto has no law for {name}{kappa} on {run['ladder'] or run['network']}. "
            "Give a number, as in --model.lr 1e-3."
        )

    def distance(law: Law) -> tuple[float, float, int]:
        batch_ratio = law.where.get("batch_tokens", run["batch_tokens"]) / run["batch_tokens"]
        budget_ratio = law.where.get("tokens_per_param", run["tokens_per_param"]) / run["tokens_per_param"]
        return abs(math.log(batch_ratio)), abs(math.log(budget_ratio)), len(_differences(law, run))

    law = min(fitting, key=distance)
    if not law.smallest <= size <= law.largest:
        doubts.append(
            f"lr: auto is extrapolated: this model has {size:,} non-embedding parameters, "
            f"outside the law's fitted range of {law.smallest:,.0f} to {law.largest:,.0f}."
        )
    if differing := _differences(law, run):
        listed = ", ".join(f"{key}={law.where[key]} (here {run[key]})" for key in differing)
        doubts.append(f"lr: auto is a guess: the law was fitted with {listed}. Tune lr before you compare.")
    return law.a * (law.b + size) ** law.d, doubts


def _differences(law: Law, run: dict[str, Any]) -> list[str]:
    def same(fitted: Any, here: Any) -> bool:
        numeric = isinstance(fitted, int | float) and isinstance(here, int | float)
        return math.isclose(fitted, here, rel_tol=2e-3) if numeric else fitted == here

    return [key for key, fitted in law.where.items() if key in run and not same(fitted, run[key])]
