"""The three ways in which the literature counts a run's compute."""

from typing import Any

from lit_adana.errors import check_choice

FLOPS_PER_PFH = 3.6e18
FORMULAS = ("chinchilla", "kaplan", "deepseek")


def petaflop_hours(
    non_embedding_params: Any,
    total_params: Any,
    tokens: Any,
    formula: str = "chinchilla",
    attention: Any = None,
) -> Any:
    """Compute, for numbers or arrays: `kaplan` 6P, `chinchilla` 6(P + dV), `deepseek` 6P + 12·L·d·seq a token.

    `attention` is L·d·seq, which only `deepseek` needs. dV is half of D − P: the embeddings are untied.
    """
    check_choice("compute formula", formula, FORMULAS)
    per_token = 6.0 * non_embedding_params
    if formula == "chinchilla":
        per_token = per_token + 3.0 * (total_params - non_embedding_params)
    elif formula == "deepseek":
        per_token = per_token + 12.0 * attention
    return per_token * tokens / FLOPS_PER_PFH
