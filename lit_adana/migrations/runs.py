"""Checkpoints and results of release 88d4ca2 and before. Their runs go on under the defaults that they began with."""

import random
from collections.abc import Mapping
from typing import Any

import numpy as np

EARLIER_OMEGA = 4.0
# The optimizers' other options whose defaults have changed, each with the value that it had.
EARLIER_OPTIONS = {"rule": "adana", "correct_covariances": False}
EARLIER_PRECISION = "bf16-mixed"
# The first release recorded no tokenizer, and had only these, which give the embedding so many rows.
_FIRST_TOKENIZERS = {257: "bytes", 320: "bytes", 50_257: "gpt2", 50_304: "gpt2"}


def current_record(record: dict[str, Any]) -> dict[str, Any]:
    """A result, or what a checkpoint shares with one."""
    current: dict[str, Any] = (
        dict.fromkeys(("code", "network_code", "val_bits_per_byte")) | {"earlier_defaults": True} | record
    )
    # Earlier releases let a run outlive an edit of the user's files, so its checkpoints still open after one.
    current["is_bound_to_its_code"] = "network_code" in record
    current["origin"] = dict(record.get("origin") or {})
    if "branch" in current["origin"]:  # None for a branch that took no defaults from its parent
        current["origin"]["branch"] = {"earlier_defaults": None} | current["origin"]["branch"]
    return current


def current_checkpoint(content: dict[str, Any]) -> dict[str, Any]:
    current: dict[str, Any] = (
        dict.fromkeys(("workload", "tokenizer", "tokenizer_sha256")) | {"buffers": {}} | current_record(content)
    )
    rows = content["settings"].get("vocab_size")
    current["likely_tokenizer"] = None if "tokenizer" in content else _FIRST_TOKENIZERS.get(rows)
    if "ranks" not in content:  # only torch's random numbers were kept, and only rank 0's
        _, keys, *position = np.random.RandomState(0).get_state()
        others = {"python": random.Random(0).getstate(), "numpy": [keys, *position], "device": {}}
        current["ranks"] = [{"torch": content["rng_state"], **others, "buffers": {}, "extra": {}}]
    return current


def earlier_options(declared: Mapping[str, Any]) -> dict[str, Any]:
    """For a built-in optimizer that declares these options."""
    return {name: value for name, value in EARLIER_OPTIONS.items() if name in declared}
