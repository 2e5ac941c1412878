"""A table of what an optimizer will do to each parameter."""

from typing import TextIO

from torch import Tensor, nn
from torch.optim import Optimizer

from lit_adana.optim.diagnostics.inspection import rule_of
from lit_adana.optim.matrix.layout import layout_of
from lit_adana.optim.options import Group
from lit_adana.optim.rules import ADAMW, ADANAW, Rule
from lit_adana.optim.step.hooks import unwrapped

_RULE_NAMES = {
    ADAMW: "adamw",
    ADANAW: "adanaw",
    Rule(): "adana",
    Rule(clipped=True): "dana-mk4",
    Rule(star=True): "dana-star",
    Rule(star=True, clipped=True): "dana-star-mk4",
}


def print_roles(model: nn.Module, optimizer: Optimizer, file: TextIO | None = None) -> None:
    """Print each parameter's role, its weight decay, and the rule that updates it.

    >>> from lit_adana.optim import create_optimizer
    >>> model = nn.Sequential(nn.Embedding(9, 4), nn.Linear(4, 4))
    >>> print_roles(model, create_optimizer("muon", model, lr=1e-3, total_steps=1000))
    parameter  shape   role       decay                rule
    0.weight   (9, 4)  embedding  none                 adamw
    1.weight   (4, 4)  mlp        constant, omega=0.2  muon
    1.bias     (4,)    norm       none                 adamw
    """
    optimizer = unwrapped(optimizer)
    group_of = {param: group for group in optimizer.param_groups for param in group["params"]}
    rows = [("parameter", "shape", "role", "decay", "rule")]
    for name, param in model.named_parameters():
        if group := group_of.get(param):
            facts = (group.get("role", "-"), _decay(group), _rule(optimizer, group, param))
        else:
            facts = ("-", "none", "not in the optimizer" if param.requires_grad else "frozen")
        rows.append((name, str(tuple(param.shape)), *facts))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip(), file=file)


def _decay(group: Group) -> str:
    if "omega" in group:
        return f"{group['decay']}, omega={group['omega']:g}" if group["omega"] else "none"
    return f"weight_decay={group['weight_decay']:g}" if group.get("weight_decay") else "none"


def _rule(optimizer: Optimizer, group: Group, param: Tensor) -> str:
    rule = rule_of(optimizer, group, param)
    if rule and rule.matrix_method:
        parts = layout_of(param.shape, group).parts
        name = rule.matrix_method.name
        if rule.momentum:
            name += "-danaw" if rule.is_drop_in else "-dana"
        return f"{name}, as {parts} matrices" if parts > 1 else name
    return _RULE_NAMES.get(rule) or getattr(optimizer, "_name", type(optimizer).__name__)  # type: ignore[arg-type]
