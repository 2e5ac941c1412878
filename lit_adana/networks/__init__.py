"""The models that the trainer can train, each behind one description. Needs no Lightning."""

from collections.abc import Mapping
from typing import Any

from lit_adana.errors import InputError
from lit_adana.models import Architecture
from lit_adana.networks.description import Network
from lit_adana.networks.factory import FactoryNetwork, is_import_path
from lit_adana.networks.hugging_face import TransformersNetwork, hub_kernels
from lit_adana.networks.rung import Rung


def own_network(
    name: str, arguments: Mapping[str, Any], rows: int, seq_len: int, *, rows_given: bool, trust_remote_code: bool
) -> Network:
    """What `model.network` names. A transformers config keeps its own vocabulary, unless the `rows` were given."""
    if is_import_path(name):
        return FactoryNetwork(name, dict(arguments), seq_len, rows)
    fields = ({"vocab_size": rows} if rows_given else {}) | dict(arguments)
    return TransformersNetwork.from_source(name, fields, seq_len, trust_remote_code)


def stored_network(checkpoint: Mapping[str, Any], trust_remote_code: bool) -> Network:
    """The inverse of `Network.stored`. A file may come from anyone, so code that it names runs only if trusted."""
    settings = checkpoint["settings"]
    if "architecture" in checkpoint:
        return Rung(settings["ladder"], Architecture(**checkpoint["architecture"]), settings["seq_len"])
    stored = checkpoint["network"]
    code = hub_kernels(stored) if "config" in stored else [stored["name"]]
    if code and not trust_remote_code:
        raise InputError(
            f"This checkpoint's network would import and run {code[0]!r}. If you trust that code and the file, pass "
            "trust_remote_code to `load_model`, `generate` or `export`, or set model.trust_remote_code for `fit`."
        )
    if "config" in stored:
        return TransformersNetwork(**stored, trust_remote_code=trust_remote_code)
    return FactoryNetwork(**stored)
