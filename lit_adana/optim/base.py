"""The torch optimizer that runs a `Rule`."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, repeat
from operator import add, attrgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from lit_adana.errors import InputError
from lit_adana.migrations import optimizer_states, pickles
from lit_adana.migrations.roles import regroup_for
from lit_adana.optim import rules
from lit_adana.optim.converting.following import Follower
from lit_adana.optim.decay.checks import DecayChecks
from lit_adana.optim.groups.roles import BLOCK_ROLES, NOT_MATRICES
from lit_adana.optim.matrix import batch
from lit_adana.optim.matrix.layout import check_layouts, flattened_error
from lit_adana.optim.matrix.owners import EveryRank
from lit_adana.optim.options import Group, is_fused, resolve_group, state_dtype, step_dtype
from lit_adana.optim.rules import MASTER, MISSED, NEED_TOTAL_STEPS, Coefficients, Rule
from lit_adana.optim.step import packs, rounding, shards
from lit_adana.optim.step.fused import Launch, Tensors, fast_launches, plain_launches
from lit_adana.optim.step.hooks import note_step, refuse_graph_capture
from lit_adana.optim.step.packs import Layout, Scratch, with_own_storage
from lit_adana.optim.step.precision import averages_for, saved_states

_KIND_OF_GRADIENT = attrgetter("layout", "dtype")
_KIND_OF_PARAMETER = attrgetter("__class__", "dtype", "device")


class _Cohort(NamedTuple):
    """Parameters of one group that take the same step."""

    rule: Rule
    seen: int  # gradients so far
    missed: int  # steps of the run without one
    params: list[Tensor]


class _Survey(NamedTuple):
    """What a step finds in one group."""

    cohorts: list[_Cohort]  # of the parameters that have a gradient
    steps_of_the_run: int
    layout: Layout | None  # unless a state is missing, or a script has replaced something


class RuleOptimizer(Optimizer):
    """Applies `rule` to every parameter, or `matrix_rule`, if given, to the blocks' matrices."""

    _owners = EveryRank()
    _clip_divisor: Tensor | None = None  # set by `clipped_gradients`
    _follower: Follower | None = None  # set by `from_adamw`

    def __init__(self, params: ParamsT, rule: Rule, defaults: Group, matrix_rule: Rule | None = None) -> None:
        self._rules = (rule, matrix_rule)
        self._checks = DecayChecks(defaults.get("omega"))
        self._vectors: set[Tensor] = set()  # those that were given as such, unlike the flat tensors of ZeRO
        self._layouts: dict[int, Layout] = {}  # by a group's place
        self._scratch = Scratch()
        # Generic code reads a key that exists as a number, and looks for it in a saved state.
        unset = [name for name in ("weight_decay", "peak_lr", "state_dtype") if defaults.get(name) is None]
        unset += [] if defaults.get("split_qkv") else ["split_qkv"]
        super().__init__(params, {name: value for name, value in defaults.items() if name not in unset})

    @property
    def param_groups(self) -> list[Group]:
        """With what a scheduler has set since in the AdamW that this was converted from, if any."""
        if "param_groups" not in vars(self):  # in Lightning's wrapper, which is of this class and passes the name on
            raise AttributeError("param_groups")
        if self._follower:
            self._follower.pass_on(self, vars(self)["param_groups"])
        return vars(self)["param_groups"]

    @param_groups.setter
    def param_groups(self, groups: list[Group]) -> None:
        vars(self)["param_groups"] = groups

    def __getstate__(self) -> dict[str, Any]:
        state = defaultdict(dict, {param: with_own_storage(own) for param, own in self.state.items()})
        own = {"state": state, "_rules": self._rules, "_checks": self._checks, "_vectors": self._vectors}
        return super().__getstate__() | own

    def __setstate__(self, state: dict[str, Any]) -> None:
        is_a_pickle = "_rules" in state  # torch ends a load with this call too
        super().__setstate__(pickles.current_attributes(state) if is_a_pickle else state)
        self._layouts, self._scratch = {}, Scratch()
        if is_a_pickle and self._rules[0].is_drop_in:
            self.state.update(optimizer_states.drop_in_states(self.state, self.param_groups))

    def add_param_group(self, param_group: Group) -> None:
        if not isinstance(param_group, dict):
            raise TypeError(f"param_group must be a dict, not {type(param_group).__name__}.")
        group = self._resolved(param_group)
        if self._rules[0].momentum in NEED_TOTAL_STEPS and group["total_steps"] is None:
            raise InputError("total_steps is needed: this optimizer's momentum depends on the run's length.")
        super().add_param_group(group)
        try:
            self._check_parameters(group)
        except InputError:
            self.param_groups.pop()
            raise
        self._vectors.update(param for param in group["params"] if param.ndim < 2)
        self._checks.add(group)

    def _resolved(self, param_group: Group) -> Group:
        return resolve_group(param_group, self.defaults)

    def _check_parameters(self, group: Group) -> None:
        if self._takes_matrices(group):
            check_layouts(group)

    def state_dict(self) -> dict[str, Any]:
        saved = super().state_dict()
        return saved | {"state": {key: with_own_storage(state) for key, state in saved["state"].items()}}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Our part of a load comes after the user's pre-hooks, and before their post-hooks."""
        adopted: dict[str, Any] = {}

        def before(_: Optimizer, given: dict[str, Any]) -> dict[str, Any]:
            adopted.update(self._adopted(given))
            adopted["param_groups"] = _with_own_precision(adopted["param_groups"], self.param_groups)
            self._checks.before_load(self, given)
            return adopted

        def after(_: Optimizer) -> None:
            if self._follower:
                self._follower.pass_back(vars(self)["param_groups"])
            for param, saved in saved_states(self, adopted):
                self.state[param].update(averages_for(param, saved), step=self._step_count(int(saved.get("step", 0))))
            for group in self.param_groups:  # torch's distributed checkpoint reads every key that a step would make
                for param in filter(self.state.get, group["params"]):
                    self._state_of(self._rule_for(group, param), group, param)
            self._checks.after_load(self)

        with (
            self.register_load_state_dict_pre_hook(before),
            self.register_load_state_dict_post_hook(after, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def _adopted(self, state_dict: dict[str, Any]) -> dict[str, Any]:
        """The state as this optimizer keeps it. Another kind's is refused."""
        needed = self.defaults.keys() & {"omega", "delta", "kappa", "betas", "momentum", "covariance_beta"}
        self._check_own_kind(state_dict, needed)
        regroup_for(self, state_dict)
        return state_dict

    def _check_own_kind(self, state_dict: dict[str, Any], options: set[str], optional: tuple[str, ...] = ()) -> None:
        missing = {name for group in state_dict["param_groups"] for name in options - group.keys()}
        for state in filter(None, state_dict["state"].values()):
            lacking = [set(batch.elementwise_names(rule)) - {*state, *optional} for rule in self._rules if rule]
            missing |= lacking[0] if all(lacking) else set()
        if missing:
            raise InputError(
                f"This state was saved by another kind of optimizer: it has no {', '.join(sorted(missing))}. "
                "To change the optimizer, load the model's parameters alone and start the optimizer afresh."
            )

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        self._update_all()
        return loss

    # The step compiles its own kernel. An outer torch.compile would also trace the bookkeeping, and wrongly.
    @torch._disable_dynamo
    def _update_all(self) -> None:
        refuse_graph_capture(self)
        groups = self.param_groups
        surveys = [self._survey(index, group) for index, group in enumerate(groups)]  # which change nothing
        clock = None
        if any("omega" in group or "role_lr_scale" in group for group in groups):
            # By the parameters that are in the groups now, since ZeRO calls `step` for a few of them at a time.
            clock = max(survey.steps_of_the_run for survey in surveys)
            self._checks.before_step(self, [clock] * len(groups))
        # All bookkeeping comes first: between passes over memory, Python would run from cold caches.
        launches: list[Launch] = []
        for index, (group, survey) in enumerate(zip(groups, surveys, strict=True)):
            layout = self._layouts[index] = survey.layout or self._laid_out(group)
            for cohort in survey.cohorts:
                launches += self._plan_step(group, layout, cohort, clock)
        for launch in launches:
            launch()
        note_step(self, self._clip_divisor)

    def _survey(self, index: int, group: Group) -> _Survey:
        """It goes over the parameters column by column, since a model has hundreds and a GPU waits meanwhile."""
        params, takes_matrices = group["params"], self._takes_matrices(group)
        if takes_matrices and all(p.ndim < 2 for p in params) and not self._vectors.issuperset(params):
            raise flattened_error()
        states, layout = list(map(self.state.get, params, repeat({}))), self._layouts.get(index)
        if layout and layout.fingerprint != self._fingerprint(group, states):
            layout = None
        if layout and layout.counts is not None and len(layout.counts) == len(params):
            seen = list(map(int, layout.counts.tolist()))
        else:
            seen = [int(state.get("step", 0)) for state in states]
        missed, grads = [state.get(MISSED, 0) for state in states], [param.grad for param in params]
        columns = [
            [self._rule_for(group, param) for param in params] if takes_matrices else [None] * len(params),
            seen,
            missed,
            [None if grad is None else _KIND_OF_GRADIENT(grad) for grad in grads],
            layout.kinds if layout else _kinds(params),
        ]
        cohorts = []
        for (rule, *counts, kind, _), alike in _by_rows(params, columns).items():
            if kind is not None:
                cohorts.append(_Cohort(rule or self._rules[0], counts[0], counts[1], alike))
                _check_gradients(cohorts[-1])
        is_starting = any(not cohort.seen for cohort in cohorts)
        return _Survey(cohorts, max(map(add, seen, missed), default=0), None if is_starting else layout)

    def _fingerprint(self, group: Group, states: list[dict[str, Any]]) -> Any:
        keys = dict.fromkeys(["step", MASTER])
        keys |= dict.fromkeys(key for rule in self._rules if rule for key in batch.elementwise_names(rule))
        counts, *averages = ([state[key] for state in states if key in state] for key in keys)
        found = packs.fingerprint(group["params"], list(chain(*averages)), counts)
        return is_fused(group), group.get("state_dtype"), found

    def _laid_out(self, group: Group) -> Layout:
        """Make the states that are missing, and pack those of the small parameters."""
        alike, counts = defaultdict(list), []
        for param in group["params"]:
            if param.grad is None and not self.state.get(param):
                continue
            rule = self._rule_for(group, param)
            state = self.state[param] = self._state_of(rule, group, param)
            if param.dtype != step_dtype(param) and MASTER not in state:
                state[MASTER] = param.to(step_dtype(param))
            counts.append(state["step"])
            averages = [state[key] for key in _updated_keys(rule, param)]
            if is_fused(group) and packs.can_pack(param, averages):
                batch_shape = param.shape if rule.matrix_method else None
                alike[rule, batch_shape, _KIND_OF_PARAMETER(param)].append((param, averages))
        layout = Layout(alike.values(), counts)
        layout.kinds = _kinds(group["params"])
        layout.fingerprint = self._fingerprint(group, [self.state.get(param, {}) for param in group["params"]])
        return layout

    def _plan_step(self, group: Group, layout: Layout, cohort: _Cohort, clock: int | None) -> Iterator[Launch]:
        """Count the cohort's step, and give the calls that carry it out."""
        rule, seen, missed, params = cohort
        if clock is not None and clock > seen and group.get("omega"):
            missed = clock - seen
            for param in params:
                self.state[param][MISSED] = missed
        if layout.counts is not None and len(layout.counts) == len(params):
            layout.counts += 1
        else:
            for param in params:
                self.state[param]["step"] += 1
        if rule.matrix_method:  # its directions are new tensors, so they are made and used up a batch at a time
            for equal in batch.batches(params, self._owners):
                t = batch.updates_done(rule, group, equal[0], seen)
                yield partial(self._update_matrices, rule, group, layout, equal, t, missed)
        else:
            grads, c = [param.grad for param in params], rules.coefficients(rule, group, seen, missed)
            yield from self._launches(rule, group, layout, params, grads, c, self._clip_divisor)

    def _update_matrices(
        self, rule: Rule, group: Group, layout: Layout, params: list[Tensor], t: int, missed: int
    ) -> None:
        assert rule.matrix_method
        states = {param: self.state[param] for param in params}
        found = batch.directions(rule, group, states, t, owners=self._owners, divisor=self._clip_divisor)
        # Negative, so that their noise is not that of the final rule's averages.
        number = torch.tensor(-2 - t, device="cpu")
        for name, stacked in rounding.stored(found.elementwise_state, state_dtype(params[0], group), number).items():
            own = shards.local_parts([state[name] for state in states.values()])
            torch._foreach_copy_(own, stacked.unbind())
        for param, changed in found.matrix_state.items():
            states[param].update(changed)
        if t >= 0:
            final_rule, directions = rule.matrix_method.final_rule(rule), list(found.directions.unbind())
            c = rules.coefficients(final_rule, group, t, missed)
            for launch in self._launches(final_rule, group, layout, params, directions, c, None):
                launch()

    def _launches(
        self,
        rule: Rule,
        group: Group,
        layout: Layout,
        params: list[Tensor],
        grads: list[Any],
        c: Coefficients,
        divisor: Tensor | None,
    ) -> Iterator[Launch]:
        # As a tensor the scalars cause no recompilation, and from pinned memory no wait for the device.
        like, keys = shards.local(params[0]), _updated_keys(rule, params[0])
        host = torch.tensor(c, dtype=step_dtype(like), device="cpu")
        packed = (host.pin_memory() if like.is_cuda else host).to(like.device, non_blocking=like.is_cuda)
        if divisor is not None:
            packed[:1].div_(divisor.to(like.device))

        def state_of(index: int) -> list[Tensor]:
            state = self.state[params[index]]
            return [shards.local(state[key]) for key in keys]

        if params[0].is_complex():
            tensors = Tensors(list(map(shards.local, params)), list(map(shards.local, grads)), state_of)
        else:
            tensors = Tensors(shards.local_parts(params), shards.local_parts(grads), state_of)
        if not is_fused(group):
            return plain_launches(rule, tensors, packed)
        return fast_launches(rule, tensors, packed, layout.split(params), self._scratch)

    def _takes_matrices(self, group: Group) -> bool:
        return self._rules[1] is not None and group.get("role", BLOCK_ROLES[0]) in BLOCK_ROLES

    def _rule_for(self, group: Group, param: Tensor) -> Rule:
        rule, matrix_rule = self._rules
        if not (matrix_rule and param.ndim >= 2 and param.numel() and self._takes_matrices(group)):
            return rule
        is_left_out = any(group["params"][index] is param for key in NOT_MATRICES for index in group.get(key, ()))
        return rule if is_left_out else matrix_rule

    def _step_count(self, steps: int) -> Any:
        """A drop-in counts in a tensor on the host, as torch's optimizers do."""
        return torch.tensor(float(steps), dtype=torch.float32, device="cpu") if self._rules[0].is_drop_in else steps

    def _state_of(self, rule: Rule, group: Group, param: Tensor) -> dict[str, Any]:
        """The parameter's state. What it lacks starts from zero, as `long_avg` does after AdamW's steps."""
        state, dtype = self.state.get(param, {}), state_dtype(param, group)
        if "step" not in state:
            state["step"] = self._step_count(0)
        for key in batch.elementwise_names(rule):
            state[key] = state[key].to(dtype) if key in state else torch.zeros_like(param, dtype=dtype)
        return state


def _kinds(params: list[Tensor]) -> list[int]:
    """A number for each, which is equal for those of one class, dtype and device."""
    numbers: dict[Any, int] = {}
    return [numbers.setdefault(_KIND_OF_PARAMETER(param), len(numbers)) for param in params]


def _by_rows(params: list[Tensor], columns: list[list[Any]]) -> dict[tuple[Any, ...], list[Tensor]]:
    """The parameters that agree in every column. As a rule, all do."""
    if params and all(column.count(column[0]) == len(params) for column in columns):
        return {tuple(column[0] for column in columns): params}
    alike = defaultdict(list)
    for param, row in zip(params, zip(*columns, strict=True), strict=True):
        alike[row].append(param)
    return alike


def _updated_keys(rule: Rule, param: Tensor) -> tuple[str, ...]:
    """Those that `rules.apply` changes."""
    keys = (rule.matrix_method.final_rule(rule) if rule.matrix_method else rule).state_keys
    return keys if param.dtype == step_dtype(param) else (*keys, MASTER)


def _check_gradients(cohort: _Cohort) -> None:
    first: Any = cohort.params[0]
    if first.grad.layout != torch.strided:
        raise RuntimeError(
            f"Sparse gradients are not supported, and a parameter of shape {tuple(first.shape)} has one. "
            "Build the embedding with sparse=False."
        )
    if first.is_complex() and cohort.rule.matrix_method:
        raise RuntimeError("Muon and SOAP do not support complex parameters. Give those to ADanaW.")
    if first.is_complex() or shards.is_sharded(first):
        for param in cohort.params:
            shards.gradient(param)


def _with_own_precision(saved: list[Group], current: list[Group]) -> list[Group]:
    """A state loads into either `state_dtype`."""
    groups = [{name: value for name, value in group.items() if name != "state_dtype"} for group in saved]
    for group, own in zip(groups, current, strict=False):
        if "state_dtype" in own:
            group["state_dtype"] = own["state_dtype"]
    return groups
