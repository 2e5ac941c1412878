"""Checkpoints and results of release 88d4ca2 and before. Their runs go on under the defaults that they began with."""

from collections.abc import Mapping
from typing import Any

EARLIER_OMEGA = 4.0
# The optimizers' other options whose defaults have changed, each with the value that it had.
EARLIER_OPTIONS = {"rule": "adana", "correct_covariances": False}
EARLIER_PRECISION = "bf16-mixed"


def began_under_earlier_defaults(record: Mapping[str, Any]) -> bool:
    """Of a checkpoint or a result. Those of earlier releases do not say."""
    return bool(record.get("earlier_defaults", "format_version" in record))


def is_bound_to_its_code(record: Mapping[str, Any]) -> bool:
    """Earlier releases let a run outlive an edit of the user's files, so its checkpoints still open after one."""
    return "network_code" in record


def earlier_options(declared: Mapping[str, Any]) -> dict[str, Any]:
    """For a built-in optimizer that declares these options."""
    return {name: value for name, value in EARLIER_OPTIONS.items() if name in declared}
