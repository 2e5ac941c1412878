"""Counting a module's parameters, FLOPs and activations, and finding its parts, in one forward pass."""

from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode
from torch.utils.flop_counter import FlopCounterMode

from lit_adana.errors import InputError
from lit_adana.networks.adapter import Adapter
from lit_adana.optim.groups.roles import parameter_roles

_ROWS = 2  # with one, a module that drops or mixes up the batch axis would pass
_LOOK_UPS = ("EmbeddingBackward", "IndexBackward", "IndexSelectBackward")


class Measures(NamedTuple):
    vocab_size: int
    parameter_shapes: list[tuple[str, tuple[int, ...]]]  # of the trainable ones, with their roles
    total_params: int
    table_params: int  # of the embeddings and the head
    tied: bool
    roles: dict[str, str]  # by name, where the pass shows another role than the name suggests
    blocks: list[str]
    largest_unit: int
    flops_per_token: int
    saved_per_token: int  # numbers that the backward pass needs


def measure(model: Adapter, tokens_below: int, seq_len: int) -> Measures:
    """On the model's own device, which may be meta."""
    module, params = model.module, dict(model.module.named_parameters())
    device = next(iter(params.values())).device
    tokens = (torch.arange(_ROWS * seq_len, device=device) % tokens_below).view(_ROWS, seq_len)
    calls: Counter[nn.Module] = Counter()
    saved = _SavedNumbers(list(params.values()))
    counter = FlopCounterMode(display=False, custom_mapping=_more_formulas())
    with ExitStack() as stack:
        for part in module.modules():
            stack.callback(part.register_forward_hook(lambda part, *_: calls.update([part])).remove)
        # Fused attention and recurrent kernels hide their products from the counter.
        plain = (sdpa_kernel(SDPBackend.MATH), torch.backends.mkldnn.flags(False), torch.backends.cudnn.flags(False))
        for context in (*plain, torch.enable_grad(), counter, saved, saved.hooks()):
            stack.enter_context(context)
        logits = model(tokens)
    if logits.grad_fn is None:
        raise InputError("model.network: its logits depend on no trainable parameter.")

    by_name = parameter_roles(module)
    seen, tied = _roles_by_use(logits, by_name)
    roles = by_name | seen
    tables = {p for p, role in roles.items() if role in ("embedding", "head")}
    tables |= {p for part in module.modules() if isinstance(part, nn.Embedding) for p in part.parameters()}
    blocks = dict(_blocks(module, calls))
    total, in_blocks = _count(params.values()), [_count(block.parameters()) for block in blocks.values()]
    return Measures(
        vocab_size=logits.size(-1),
        parameter_shapes=[(role, tuple(param.shape)) for param, role in roles.items()],
        total_params=total,
        table_params=_count(tables),
        tied=tied,
        roles={
            name: seen[param] for name, param in params.items() if seen.get(param, "") not in ("", by_name.get(param))
        },
        blocks=list(blocks),
        largest_unit=max([*in_blocks, total - sum(in_blocks)]),
        flops_per_token=round(3 * counter.get_total_flops() / tokens.numel()),  # the backward pass costs twice as much
        saved_per_token=saved.count // tokens.numel(),
    )


def _count(params: Any) -> int:
    return sum(param.numel() for param in params)


def _more_formulas() -> dict[Any, Callable[..., int]]:
    """The product of each token with its own experts, which torch's counter does not know."""

    def grouped(tokens: torch.Size, experts: torch.Size, *_: Any, **__: Any) -> int:
        return 2 * tokens.numel() * experts[-1]

    names = ((torch.ops.aten, "_grouped_mm"), (torch.ops.transformers, "grouped_mm_fallback"))
    return {getattr(space, name): grouped for space, name in names if hasattr(space, name)}


class _SavedNumbers(TorchFunctionMode):
    """Counts what autograd would keep, and keeps none of it."""

    def __init__(self, params: list[nn.Parameter]) -> None:
        super().__init__()
        self.count, self._params, self._in_attention = 0, set(map(id, params)), False

    def hooks(self) -> Any:
        def note(tensor: Tensor) -> None:
            is_weight = id(tensor if tensor._base is None else tensor._base) in self._params
            self.count += 0 if is_weight or self._in_attention else tensor.numel()

        return torch.autograd.graph.saved_tensors_hooks(note, lambda _: torch.empty(0))

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self._in_attention = function is F.scaled_dot_product_attention
        result = function(*args, **kwargs or {})
        if self._in_attention:  # the fused kernel keeps its inputs and its output, and no scores
            self.count += 4 * result.numel()
        self._in_attention = False
        return result


def _roles_by_use(logits: Tensor, by_name: dict[nn.Parameter, str]) -> tuple[dict[nn.Parameter, str], bool]:
    """A table that is looked up by token is an embedding, and the last matrix with a row for each is the head.

    Also returns whether they are one matrix.
    """
    rows, looked_up, head = logits.size(-1), set(), None
    queue, visited = deque([logits.grad_fn]), set()
    while queue:
        node: Any = queue.popleft()
        for source, _ in node.next_functions:
            param = getattr(source, "variable", None)
            if param in by_name and param.ndim == 2 and rows in param.shape:
                if node.name().startswith(_LOOK_UPS):
                    looked_up.add(param)
                elif head is None:
                    head = param
            if source is not None and source not in visited:
                visited.add(source)
                queue.append(source)
    return ({} if head is None else {head: "head"}) | dict.fromkeys(looked_up, "embedding"), head in looked_up


def _blocks(root: nn.Module, calls: Counter[nn.Module]) -> Iterator[tuple[str, nn.Module]]:
    """The members of the outermost lists of layers, if each ran once and shares no parameter with the rest."""
    uses = Counter(param for _, param in root.named_parameters(remove_duplicate=False))

    def is_block(part: nn.Module) -> bool:
        own = Counter(param for _, param in part.named_parameters(remove_duplicate=False))
        return calls[part] == 1 and bool(own) and all(uses[param] == count for param, count in own.items())

    def search(module: nn.Module, prefix: str) -> Iterator[tuple[str, nn.Module]]:
        children = {f"{prefix}{name}": child for name, child in module.named_children()}
        is_list = isinstance(module, nn.ModuleList) or (isinstance(module, nn.Sequential) and module is not root)
        if is_list and all(map(is_block, children.values())):
            yield from children.items()
        else:
            for name, child in children.items():
                yield from search(child, f"{name}.")

    return search(root, "")
