"""What a whole-matrix method has to provide."""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from lit_adana.optim.factories import ADAM, CONSTANT_DECAY, rule_factory
from lit_adana.optim.options import Group
from lit_adana.optim.rules import ADAMW, Rule, State


class MatrixMethod:
    """Turns gradients into directions, which an elementwise rule then takes in their place.

    A step has three stages: `before` acts on each rank's shard, `transform` on whole matrices, and
    `final_rule` on the shards again. None of them changes its arguments. `group` holds the options.

    >>> import torch
    >>> from lit_adana.optim import parameter_groups
    >>> class Normalised(MatrixMethod):
    ...     def transform(self, matrices, state, rule, group, t):
    ...         return matrices / matrices.norm(dim=(1, 2), keepdim=True)
    >>> model = torch.nn.Linear(2, 2, bias=False)
    >>> optimizer = Normalised().factory()(parameter_groups(model), lr=0.1, omega=0, fused=False)
    >>> before, model.weight.grad = model.weight.clone(), torch.ones(2, 2)
    >>> optimizer.step()
    >>> round((before - model.weight).norm().item(), 4)
    0.1
    """

    elementwise_state: tuple[str, ...] = ()  # kept by `before`, and shaped like the parameter

    @property
    def name(self) -> str:
        return type(self).__name__.lower()

    def factory(self, **defaults: Any) -> Callable[..., Optimizer]:
        """An optimizer factory with this method on the blocks' matrices, and AdamW on the other parameters.

        `defaults` are the method's own options. It also has those of `muon`'s AdamW and decay.
        """
        rule = Rule(momentum=None, variance=None, matrix_method=self)
        factory = rule_factory(ADAMW, {"split_qkv": False} | ADAM | CONSTANT_DECAY | defaults, rule)
        factory.__module__ = type(self).__module__  # where a sweep looks for the user's code
        return factory

    def before(self, grads: Tensor, state: State, group: Group) -> tuple[Tensor, State]:
        """The input of `transform`, and the new elementwise state."""
        return grads, {}

    def transform(self, matrices: Tensor, state: State, rule: Rule, group: Group, t: int) -> Tensor | tuple[Any, ...]:
        """The directions for (matrices, rows, columns) after `t` updates, or those and a dictionary of tensors to keep.

        Each of those has one entry for each matrix, and comes back in `state`, which is empty at first.
        """
        raise NotImplementedError

    def final_rule(self, rule: Rule) -> Rule:
        return rule._replace(matrix_method=None)

    def setup_steps(self, rows: int, columns: int, group: Group) -> int:
        """How many gradients only set the method up. `t` is negative during those, and nothing moves."""
        return 0

    def state_size(self, rows: int, columns: int, rule: Rule, group: Group) -> int:
        """How many numbers `transform` keeps for one matrix."""
        return 0
