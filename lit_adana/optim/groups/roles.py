"""What each parameter does in the model, which decides its decay and whether Muon or SOAP takes it."""

import difflib
import re
from collections.abc import Iterable, Iterator, Mapping
from fnmatch import fnmatchcase
from typing import Any, NamedTuple, cast

from torch import nn

from lit_adana.errors import InputError, check_choice
from lit_adana.migrations.roles import mark_changed_groups
from lit_adana.optim.options import Group
from lit_adana.optim.step import shards

ROLES = ("embedding", "attention", "mlp", "head", "norm")
BLOCK_ROLES = ("attention", "mlp")
UNDECAYED_ROLES = ("embedding", "norm")
NOT_MATRICES = ("grouped_kernels", "outside_blocks")  # a group's lists of the positions that Muon and SOAP leave out

# What torch.compile, DDP, FSDP, activation checkpointing, Fabric and peft put into a parameter's name.
_WRAPPERS = re.compile(
    r"(^|(?<=\.))(_orig_mod|module|_\w+_wrapped_module|_forward_module|_original_module|base_model\.model"
    r"|base_layer|original_module|modules_to_save\.[^.]+)\."
)
_ADAPTER = re.compile(r"\.(lora_[ab]\.[^.]+|parametrizations\.[^.]+)(?=\.)")
_HEAD_NAMES = {"head", "lm_head", "embed_out", "unembed", "classifier", "qa_outputs", "mlp_head", "head_dist"}
# These also name other things, so they count only for a module's last layer outside the blocks.
_LAST_LAYER_NAMES = {"output", "output_layer", "output_projection", "out", "decoder", "score", "fc", "logits"}
_LAST_LAYER_NAMES |= {"seq_relationship", "cls_classifier", "distillation_classifier", "vocab_projector"}
_MLP_NAMES = {"mlp", "ff", "ffn", "feed_forward", "feedforward"}
_TABLE = re.compile(r"emb(ed|edding)?s?(_|$)|tokens?(_|$)|^(rel_)?pos(ition)?(_[hw])?$|bias_table|^(wpe|wte|latents)$")
_BIAS_OR_SCALE = re.compile(r"(^|_)(bias|biases|gamma|beta|scale)(_|$)|^(a_log|weight_g|original0)$")
_NORM_CLASS = re.compile(r"Norm(\dd)?$")


class _Place(NamedTuple):
    """Where a parameter stands in the model."""

    full_name: str
    name: str  # without the wrappers
    param: nn.Parameter
    modules: list[nn.Module]  # from the model down to the layer that the parameter belongs to

    @property
    def is_layer_weight(self) -> bool:
        return _is_matrix_layer(self.modules[-1]) and self.name.rpartition(".")[2] == "weight"

    @property
    def is_in_a_block(self) -> bool:
        path = _ADAPTER.sub("", self.name.lower()).split(".")[:-1]
        numbered = path[:-1] if self.is_layer_weight else path  # a numbered layer is no block by itself
        return any(part.isdigit() for part in numbered) or not _MLP_NAMES.isdisjoint(path)

    @property
    def is_kernel(self) -> bool:
        return isinstance(self.modules[-1], nn.modules.conv._ConvNd) or "conv" in self.name.rpartition(".")[2]

    @property
    def is_grouped_kernel(self) -> bool:
        """As of a depthwise convolution. Where no layer says so, one input channel does."""
        has_one_input = self.param.ndim > 2 and self.param.size(1) == 1
        return self.is_kernel and getattr(self.modules[-1], "groups", 2 if has_one_input else 1) > 1


def parameter_groups(model: nn.Module, roles: Mapping[str, str] | None = None) -> list[Group]:
    """One group for each role, with no decay on embeddings, norm scales and biases.

    The roles are "embedding" (also class tokens and position tables), "attention", "mlp", "head"
    and "norm" (also biases). They are found from each parameter's shape, name and module.

    Args:
        model: The module, wrapped or not. Its frozen parameters are left out.
        roles: Roles by name pattern, such as {"pooler.*": "head"}. The last match counts. A pattern
            that matches matrices leaves the biases and norm scales among its matches without decay.
    """
    groups = groups_by_role(model, parameter_roles(model, roles), roles)
    if not roles:
        mark_changed_groups(model, groups)
    return groups


def groups_by_role(model: nn.Module, found: dict[nn.Parameter, str], roles: Mapping[str, str] | None) -> list[Group]:
    """Of the parameters in `found`. `roles` are the user's patterns, which leave nothing to doubt."""
    stacked = {place.param: not place.is_kernel for place in _places(model) if place.param.ndim > 2}
    groups = []
    for role in ROLES:
        params = [param for param in found if found[param] == role]
        settings: Group = {"role": role} | ({"weight_decay": 0.0} if role in UNDECAYED_ROLES else {})
        # Muon and SOAP must tell a stack of experts from a convolution's kernel, which the shape does not say.
        kinds = {stacked[p] for p in params if role in BLOCK_ROLES and p in stacked and (stacked[p] or p.ndim == 3)}
        if True in kinds:
            kernels = [param for param in params if stacked.get(param) is False]
            others = [param for param in params if stacked.get(param) is not False]
            groups.append({"params": others, **settings, "stacked": True})
            groups.append({"params": kernels, **settings, "stacked": False})
        else:
            groups.append({"params": params, **settings} | ({"stacked": False} if kinds else {}))
    groups = [group for group in groups if group["params"]]
    # Each group of channels has a linear map of its own, so such a kernel is no matrix for Muon or SOAP.
    grouped = {place.param for place in _places(model) if place.is_grouped_kernel}
    doubtful = _may_be_embedding_or_head(model, roles or {})
    for group in groups:
        for key, left_out in zip(NOT_MATRICES, (grouped, doubtful), strict=True):
            if positions := [index for index, param in enumerate(group["params"]) if param in left_out]:
                group[key] = positions
    return groups


def _may_be_embedding_or_head(model: nn.Module, overrides: Mapping[str, str]) -> set[nn.Parameter]:
    """The matrices outside the blocks that are "mlp" only for want of a telling name."""
    roles = every_role(model, overrides)
    matrices = [place for place in _places(model) if place.param.ndim >= 2 and roles[place.param] != "norm"]
    layers = [place for place in matrices if place.is_layer_weight]
    outside = [place for place in matrices if place.param.ndim == 2 and not place.is_in_a_block]
    table_rows = {len(place.param) for place in matrices if roles[place.param] == "embedding"}
    has_blocks, is_stand_in = len(outside) < len(matrices), isinstance(model, _StandIn)
    doubtful = []
    for place in outside:
        is_layer = place.is_layer_weight
        is_last = is_layer and place is layers[-1] and len(layers) > 1 and "head" not in roles.values()
        rows, columns = place.param.shape
        has_a_row_for_each_token = rows in table_rows and rows != columns
        # Neither a bare parameter nor a name says whether a matrix is looked up or multiplied.
        may_be_a_table = (is_stand_in or not is_layer) and (has_blocks or (is_layer and place is matrices[0]))
        if is_last or has_a_row_for_each_token or (may_be_a_table and len(matrices) > 1):
            doubtful.append(place)
    unnamed = [place for place in doubtful if not any(_matches(place, pattern) for pattern in overrides)]
    return {place.param for place in unnamed if roles[place.param] == "mlp"}


class _StandIn(nn.Module):
    """For a model of which only the parameters' names and shapes are known."""


def module_of(named: Iterable[tuple[str, nn.Parameter]]) -> nn.Module:
    """A stand-in for the model whose `named_parameters()` these are. A layer's name and shape tell its kind."""
    root = _StandIn()
    params = dict(named)
    for name, param in params.items():
        *path, leaf = name.split(".")
        owner: nn.Module = root
        for depth, part in enumerate(path, 1):
            if part not in owner._modules:
                owner._modules[part] = _stand_in(part, params.get(".".join([*path[:depth], "weight"])))
            owner = cast(nn.Module, owner._modules[part])
        owner._parameters[leaf] = param
    return root


def _stand_in(name: str, weight: nn.Parameter | None) -> nn.Module:
    kind: type[nn.Module] = nn.Module
    if weight is not None and name.lower().endswith("norm"):
        kind = nn.LayerNorm
    elif weight is not None and weight.ndim == 2:
        is_table = _TABLE.search(name.lower()) and "proj" not in name and name not in _HEAD_NAMES
        kind = nn.Embedding if is_table else nn.Linear
    elif weight is not None and weight.ndim > 2 and "expert" not in name:
        kind = nn.Conv1d
    layer = kind.__new__(kind)  # without parameters of its own
    nn.Module.__init__(layer)
    return layer


def every_role(model: nn.Module, overrides: Mapping[str, str] | None) -> dict[nn.Parameter, str | None]:
    """Of frozen parameters too, and None if it cannot be known. One that is tied to an embedding is an embedding."""
    places, heads = list(_places(model)), _declared_heads(model)
    roles: dict[nn.Parameter, str | None] = {}
    for place in places:
        role = _role(place, heads)
        if place.param not in roles or role == "embedding":
            roles[place.param] = role
    return roles | _overridden(places, roles, overrides or {})


def parameter_roles(model: nn.Module, overrides: Mapping[str, str] | None = None) -> dict[nn.Parameter, str]:
    """The role of each trainable parameter."""
    roles = every_role(model, overrides)
    for place in _places(model):
        if place.param.requires_grad and roles[place.param] is None:
            raise InputError(
                f"The role of {place.full_name} cannot be known, because FSDP or DeepSpeed has flattened it. Shard "
                "with FSDP2 (fully_shard), or give FSDP use_orig_params=True and name what is still unknown, "
                f"as in roles={{{place.name!r}: 'mlp'}}."
            )
    return {param: role for param, role in roles.items() if param.requires_grad and role}


def check_qkv_in_thirds(model: nn.Module) -> None:
    """`split_qkv` cuts a fused projection into three squares, which is not how every model stores it."""
    for place in _places(model):
        layer = _ADAPTER.sub("", place.name.lower()).split(".")[-2:][0]
        if place.param.ndim == 2 and place.param.requires_grad and re.search("qkv|query_key_value", layer):
            short, long = sorted(place.param.shape)
            if layer == "query_key_value" or long != 3 * short:
                raise InputError(
                    f"split_qkv cannot split {place.name}: its queries, keys and values are not three equal blocks, "
                    "one after the other. Leave the option out for this model."
                )


def _places(module: nn.Module, path: tuple[str, ...] = (), above: tuple[nn.Module, ...] = ()) -> Iterator[_Place]:
    """Walks the tree itself, since wrappers change what `named_parameters` gives and it leaves out tied names."""
    modules = [*above] if "parametrizations" in path else [*above, module]
    for leaf, param in module._parameters.items():
        if param is not None:
            full_name = ".".join([*path, leaf])
            yield _Place(full_name, _WRAPPERS.sub("", full_name), param, modules)
    for name, child in module._modules.items():
        if child is not None and not any(child is ancestor for ancestor in modules):
            yield from _places(child, (*path, name), tuple(modules))


def _is_matrix_layer(module: nn.Module) -> bool:
    return isinstance(module, nn.Linear | nn.modules.conv._ConvNd) or type(module).__name__ == "Conv1D"


def _declared_heads(model: nn.Module) -> set[nn.Parameter]:
    """The output layers that models of transformers and timm name themselves."""
    heads = set()
    for module in model.modules():
        for method in ("get_output_embeddings", "get_classifier"):
            try:
                layer = getattr(module, method)() if hasattr(type(module), method) else None
            except (AttributeError, NotImplementedError):
                continue
            heads |= set(layer.parameters()) if isinstance(layer, nn.Module) else set()
    return heads


def _role(place: _Place, heads: set[nn.Parameter]) -> str | None:
    param: Any = place.param
    owner = place.modules[-1]
    *path, leaf = _ADAPTER.sub("", place.name.lower()).split(".")
    # In a ParameterDict or a ParameterList, the container's name says what the entry is.
    own_names = [leaf, *path[-1:]] if isinstance(owner, nn.ParameterDict | nn.ParameterList) else [leaf]
    if isinstance(owner, nn.Embedding | nn.EmbeddingBag):
        return "embedding" if leaf != "bias" else "norm"
    if not place.is_layer_weight:
        if any(_TABLE.search(name) and "proj" not in name for name in own_names):
            return "embedding"
        is_norms_scale = _NORM_CLASS.search(type(owner).__name__) and leaf == "weight"
        if is_norms_scale or any(map(_BIAS_OR_SCALE.search, own_names)):
            return "norm"
        if shards.is_flattened(param):
            return None
        if param.ndim > 2 and param.size(0) == 1 and param.size(-1) > 1 and "weight" not in leaf and "proj" not in leaf:
            return "embedding"  # a learned table that is broadcast over the batch
        if param.ndim < 2 or (not place.is_kernel and sum(side > 1 for side in param.shape) < 2):
            return "norm"
    in_attention = any(type(module).__name__.endswith("Attention") for module in place.modules[1:])
    if in_attention or any("attn" in part or "attention" in part for part in path):
        return "attention"
    return "head" if param in heads or _is_named_like_a_head(place, path) else "mlp"


def _is_named_like_a_head(place: _Place, path: list[str]) -> bool:
    if _HEAD_NAMES.intersection(path) or path == ["output"]:
        return True
    if not path or path[-1] not in _LAST_LAYER_NAMES or any(part.isdigit() or part in _MLP_NAMES for part in path):
        return False
    depth = max(i for i, part in enumerate(place.full_name.lower().split(".")[:-1]) if part == path[-1])
    parent, layer = place.modules[depth : depth + 2]
    with_matrices = [child for child in parent.children() if any(map(_is_matrix_layer, child.modules()))]
    return with_matrices[-1:] == [layer]


def _matches(place: _Place, pattern: str) -> bool:
    return fnmatchcase(place.name, pattern) or fnmatchcase(place.full_name, pattern)


def _overridden(
    places: list[_Place], found: Mapping[nn.Parameter, str | None], overrides: Mapping[str, str]
) -> dict[nn.Parameter, str]:
    if not isinstance(overrides, Mapping):
        raise InputError(f"roles must map name patterns to roles, as in {{'pooler.*': 'head'}}, not {overrides!r}.")
    chosen: dict[nn.Parameter, str] = {}
    for pattern, role in overrides.items():
        check_choice("role", role, ROLES)
        matched = [place.param for place in places if _matches(place, pattern)]
        if not matched:
            names = [place.name for place in places]
            nearest = difflib.get_close_matches(pattern, names, n=3, cutoff=0.3) or names[:3]
            raise InputError(
                f"roles: the pattern {pattern!r} matches no parameter. It must match a whole name, "
                f"with * for any text. The nearest names are {', '.join(nearest)}."
            )
        matrices = [param for param in matched if found[param] != "norm"]
        chosen |= dict.fromkeys(matrices or matched, role)
    return chosen
