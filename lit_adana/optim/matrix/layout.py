"""Which matrices a parameter holds: itself, a stack of experts, a kernel, or queries, keys and values."""

import math
from typing import NamedTuple

from torch import Tensor

from lit_adana.errors import InputError
from lit_adana.optim.options import Group
from lit_adana.optim.step import shards

_LONGEST_USUAL_KERNEL = 7


class Layout(NamedTuple):
    parts: int
    rows: int
    columns: int
    side_by_side: bool = False  # the parts are blocks of columns, as in GPT-2's transposed layers

    def split(self, stacked: Tensor) -> Tensor:
        """(parameters, …) to (parameters·parts, rows, columns)."""
        if self.side_by_side:
            stacked = stacked.reshape(-1, self.rows, self.parts, self.columns).transpose(1, 2)
        return stacked.reshape(-1, self.rows, self.columns)

    def join(self, matrices: Tensor, shape: tuple[int, ...]) -> Tensor:
        if self.side_by_side:
            matrices = matrices.unflatten(0, (-1, self.parts)).transpose(1, 2)
        return matrices.reshape(-1, *shape).contiguous()


def layout_of(shape: tuple[int, ...], group: Group) -> Layout:
    if len(shape) > 2 and group.get("stacked", len(shape) == 3 and shape[-1] > _LONGEST_USUAL_KERNEL):
        return Layout(math.prod(shape[:-2]), shape[-2], shape[-1])
    rows, columns = shape[0], math.prod(shape[1:])
    if group.get("split_qkv") and group.get("role") == "attention":
        if rows == 3 * columns:
            return Layout(3, columns, columns)
        if columns == 3 * rows and len(shape) == 2:
            return Layout(3, rows, rows, side_by_side=True)
    return Layout(1, rows, columns)


def check_layouts(group: Group) -> None:
    """For a group whose matrices go to a whole-matrix method. Nothing about them is guessed."""
    if any(map(shards.is_flattened, group["params"])):
        raise flattened_error()
    for param in group["params"]:
        if param.ndim >= 2 and "role" not in group:
            raise InputError(
                "Muon and SOAP must leave out embeddings and the head, and these parameters have no roles to tell "
                "them by. Pass the module itself, or give each group a 'role': 'mlp' for the matrices to take."
            )
        if param.ndim == 3 and "stacked" not in group:
            raise InputError(
                f"A parameter of shape {tuple(param.shape)} may be a stack of matrices or a convolution's kernel. "
                "Pass the module itself, or give its group stacked=True (experts) or stacked=False (kernels)."
            )


def flattened_error() -> InputError:
    return InputError(
        "Muon and SOAP need whole matrices, and FSDP or DeepSpeed's ZeRO has flattened these. "
        "Shard the model with FSDP2 (fully_shard), or use an elementwise optimizer such as ADanaW."
    )
