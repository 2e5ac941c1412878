"""The places in any model at which activations are measured, found by the roles of its parameters."""

import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from torch import Tensor, nn

from lit_adana.errors import InputError


def find_sites(model: nn.Module, roles: dict[Any, str], layers: list[int] | None) -> dict[str, nn.Module]:
    """The embedding, the first and the last layer of the chosen blocks' MLPs, and the head, as far as it has them."""
    tables, heads = [], []
    mlps: dict[str, list[nn.Module]] = {}
    for name, part in model.named_modules():
        weight = getattr(part, "weight", None)
        role = roles.get(weight) if isinstance(weight, Tensor) and weight.ndim == 2 else None
        if isinstance(part, nn.Embedding):
            tables.append(part)
        elif role in ("head", "embedding"):  # the second is a tied head
            heads.append(part)
        elif role == "mlp":
            block = re.match(r"(.*?\.)?\d+(?=\.)", name)
            mlps.setdefault(block[0] if block else "", []).append(part)
    blocks, depth = list(mlps.values()), len(mlps)
    if layers is not None and any(not -depth <= layer < depth for layer in layers):
        raise InputError(f"SpectrumMonitor: layers={layers}, but the model's blocks are 0 to {depth - 1}.")
    sites: dict[str, nn.Module] = {"embedding": tables[0]} if tables else {}
    for layer in sorted({layer % depth for layer in ([0, depth // 2, -1] if layers is None else layers) if depth}):
        first, *others = blocks[layer]
        sites |= {f"mlp_in_{layer}": first} | ({f"mlp_hidden_{layer}": others[-1]} if others else {})
    return sites | ({"final_norm": heads[-1]} if heads else {})


@contextmanager
def observed(sites: dict[str, nn.Module], observe: Callable[[str, Tensor], None]) -> Iterator[None]:
    """`observe` gets each site's activations as (samples, channels): the embedding's output, and the others' input."""

    def hook(site: str, _: nn.Module, inputs: tuple[Any, ...], output: Any) -> None:
        seen = output if site == "embedding" else next(iter(inputs), None)
        if isinstance(seen, Tensor) and seen.ndim > 1 and seen.numel():
            observe(site, seen.detach().flatten(0, -2))

    with ExitStack() as hooks:
        for site, part in sites.items():
            hooks.callback(part.register_forward_hook(partial(hook, site)).remove)
        yield
