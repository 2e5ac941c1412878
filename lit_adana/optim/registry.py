"""Finding an optimizer factory by name, by import path or through an entry point."""

import inspect
import pkgutil
import warnings
from collections.abc import Iterable, Mapping
from importlib.metadata import entry_points
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer

from lit_adana.errors import InputError, as_switch, check_choice, check_range, unknown
from lit_adana.migrations.roles import mark_one_group, regroup_for
from lit_adana.optim.base import RuleOptimizer
from lit_adana.optim.catalog import BUILT_IN, RIVALS
from lit_adana.optim.decay.scheduled import ScheduledAdamW
from lit_adana.optim.factories import Factory
from lit_adana.optim.groups.frozen import train_once_unfrozen
from lit_adana.optim.groups.roles import ROLES, check_qkv_in_thirds, module_of, parameter_groups
from lit_adana.optim.options import Group, refuse_weight_decay
from lit_adana.optim.step.precision import step_in_float32

ENTRY_POINT_GROUP = "lit_adana.optimizers"

_registered: dict[str, Factory] = dict(BUILT_IN)


def register_optimizer(name: str, factory: Factory) -> None:
    """Make `factory(groups, lr=..., total_steps=..., **options)` known as `name` in this process."""
    if _registered.setdefault(name, factory) is not factory:
        raise InputError(f"An optimizer named {name!r} is already registered. Choose another name.")


def optimizer_names() -> list[str]:
    """The built-in names, then those that were registered or that installed packages offer."""
    return list(dict.fromkeys([*_registered, *sorted(entry_points(group=ENTRY_POINT_GROUP).names)]))


def find_factory(name: str) -> Factory:
    if name in _registered:
        return _registered[name]
    offered = {point.name: point.value for point in entry_points(group=ENTRY_POINT_GROUP)}
    path = offered.get(name, name)
    if name not in offered and "." not in name and ":" not in name:
        raise unknown("optimizer", name, optimizer_names())
    try:
        factory = pkgutil.resolve_name(path)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"The optimizer {path!r} cannot be imported ({error}). Give it as package.module.factory."
        ) from error
    if not callable(factory):
        raise InputError(f"The optimizer {path!r} is not a class or a function.")
    return factory


def source_code(name: str) -> list[str]:
    """The import path of a factory that is not this package's own."""
    if name in BUILT_IN:
        return []
    factory = find_factory(name)
    module = getattr(factory, "func", factory).__module__
    return [module, name] if "." in name or ":" in name else [module]


def default_options(name: str) -> dict[str, Any]:
    """The options that the factory declares, beyond the parameters, `lr` and `total_steps`."""
    declared = list(inspect.signature(find_factory(name)).parameters.values())[1:]
    return {
        p.name: None if p.default is p.empty else p.default
        for p in declared
        if p.name not in ("lr", "total_steps") and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
    }


def has_papers_decay(name: str) -> bool:
    """Whether it is a built-in optimizer that decays by ω even if it is given none."""
    return name in BUILT_IN and name not in RIVALS and "omega" in default_options(name)


def takes_any_keyword(name: str) -> bool:
    return any(p.kind is p.VAR_KEYWORD for p in inspect.signature(find_factory(name)).parameters.values())


def create_optimizer(
    name: str,
    params: nn.Module | Iterable[Any],
    *,
    lr: float,
    total_steps: int | None = None,
    roles: Mapping[str, str] | None = None,
    lr_scales: Mapping[str, float] | None = None,
    **options: Any,
) -> Optimizer:
    """Build an optimizer from a registered name or the import path of a factory.

    A module is split by `parameter_groups`, so its embeddings, norm scales and biases get no decay.
    So is its `named_parameters()`, by the names alone. `roles` corrects that split by name pattern,
    and `print_roles` shows it. Parameters and groups are taken as they are. `lr_scales` multiplies
    `lr` for some roles, as in {"embedding": 10}. The other options go to the optimizer:
    see `ADana` for the usual ones.

    >>> optimizer = create_optimizer("ademamix-dw", nn.Linear(4, 4), lr=1e-3, total_steps=1000)
    >>> [(group["role"], group["omega"]) for group in optimizer.param_groups]
    [('mlp', 0.2), ('norm', 0.0)]
    """
    factory, params = find_factory(name), _module_or_list(params)
    named = params if isinstance(params, list) and params and isinstance(params[0], tuple) else None
    params = module_of(named) if named else params
    declared, known, takes_any = inspect.signature(factory).parameters, default_options(name), takes_any_keyword(name)
    if has_papers_decay(name) and "weight_decay" in options:
        refuse_weight_decay({"lr": lr, "total_steps": total_steps, "weight_decay": options.pop("weight_decay")})
        options["omega"] = options.get("omega") or 0.0
    if roles is not None and "roles" in declared:  # a plugin's own option
        options["roles"], roles = roles, None
    if lr_scales is not None and "lr_scales" in declared:
        options["lr_scales"], lr_scales = lr_scales, None
    if roles and not isinstance(params, nn.Module):
        raise InputError("roles matches the parameters' names, so it needs the module or its named_parameters().")
    splits_qkv = "split_qkv" in known and as_switch("split_qkv", options.get("split_qkv") or False)
    if splits_qkv and isinstance(params, nn.Module):
        check_qkv_in_thirds(params)
    for option in options:
        if option not in known and not takes_any:
            raise unknown(f"option of {name}:", option, known)
    if takes_any or "total_steps" in declared:
        options["total_steps"] = total_steps
    groups = _as_groups(params, roles)
    if named:
        mark_one_group(groups, named)
    if lr_scales is not None:
        groups = _with_scaled_rates(groups, lr_scales, {"lr": lr, "peak_lr": options.get("peak_lr")})
    optimizer = factory(groups, lr=lr, **options)
    if not isinstance(optimizer, Optimizer):
        raise InputError(f"{name} returned a {type(optimizer).__name__}, not a torch.optim.Optimizer.")
    if name in BUILT_IN:
        vars(optimizer)["_name"] = name
    if not isinstance(optimizer, RuleOptimizer | ScheduledAdamW):  # which do this themselves
        optimizer.register_load_state_dict_pre_hook(regroup_for)
    step_in_float32(optimizer)
    if isinstance(params, nn.Module):
        train_once_unfrozen(optimizer, params, roles, lr_scales)
    return optimizer


def _with_scaled_rates(groups: list[Group], scales: Mapping[str, float], rates: Group) -> list[Group]:
    if not isinstance(scales, Mapping):
        raise InputError(f"lr_scales must map roles to factors, as in {{'embedding': 10}}, not {scales!r}.")
    present = {group.get("role") for group in groups}
    for role, scale in scales.items():
        check_choice("role in lr_scales:", role, ROLES)
        check_range(f"lr_scales.{role}", scale, "(0, inf)")
        if present == {None}:
            raise InputError("lr_scales goes by role, so it needs the module, or groups with a 'role'.")
        if role not in present:
            warnings.warn(f"lr_scales: no parameter has the role {role}. A tied head is an embedding.", stacklevel=3)

    def scaled(group: Group, scale: float) -> Group:
        own = {name: group.get(name, rate) for name, rate in rates.items()}
        return group | {name: rate * scale for name, rate in own.items() if rate is not None} | {"role_lr_scale": scale}

    return [scaled(group, scales[group["role"]]) if group.get("role") in scales else group for group in groups]


def _module_or_list(params: nn.Module | Iterable[Any]) -> nn.Module | list[Any]:
    if isinstance(params, nn.Module):
        return params
    if isinstance(params, Tensor):
        raise TypeError("params must be a module, or an iterable of tensors or of groups, not one tensor.")
    return list(params)


def _as_groups(params: nn.Module | list[Any], roles: Mapping[str, str] | None) -> list[Group]:
    items: list[Any] = parameter_groups(params, roles) if isinstance(params, nn.Module) else params
    if not items:
        raise InputError("There are no parameters to optimize.")
    groups = items if isinstance(items[0], dict) else [{"params": items}]
    for group in groups:
        if "role" in group:
            check_choice("role", group["role"], ROLES)
    return groups
