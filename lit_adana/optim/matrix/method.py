"""What a whole-matrix method has to provide."""

from typing import NamedTuple

from torch import Tensor

from lit_adana.optim.options import Group
from lit_adana.optim.rules import Rule, State


class Transformed(NamedTuple):
    direction: Tensor
    state: State  # the entries of the matrices' state that have changed
    inspected: State  # m and r, for the diagnostics, if the method has a basis of its own for them


class MatrixMethod:
    """Turns gradients into directions, which an elementwise rule then takes in their place.

    A step has three stages: `before` acts on each rank's shard, `transform` on whole matrices, and
    `final_rule` on the shards again. None of them changes its arguments.
    """

    elementwise_state: tuple[str, ...] = ()  # kept by `before`, and shaped like the parameter

    def before(self, grads: Tensor, state: State, group: Group) -> tuple[Tensor, State]:
        """The input of `transform`, and the new elementwise state."""
        return grads, {}

    def transform(self, matrices: Tensor, state: State, rule: Rule, group: Group, t: int) -> Transformed:
        """For (matrices, rows, columns) after `t` updates. `state` is stacked likewise, and empty at first."""
        raise NotImplementedError

    def final_rule(self, rule: Rule) -> Rule:
        return rule._replace(matrix_method=None)

    def setup_steps(self, rows: int, columns: int, group: Group) -> int:
        """How many gradients only set the method up. `t` is negative during those, and nothing moves."""
        return 0

    def state_size(self, rows: int, columns: int, rule: Rule, group: Group) -> int:
        """How many numbers `transform` keeps for one matrix."""
        return 0
