"""The source of `model.init_from`: a run, a checkpoint, or a transformers folder or Hub model."""

import hashlib
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from torch import nn

from lit_adana import source_code
from lit_adana.data.loading.corpus import Corpus
from lit_adana.data.preparing.portable import Portable, kept_tokenizer, portable
from lit_adana.data.preparing.tokenizers import load_tokenizer
from lit_adana.errors import InputError
from lit_adana.networks import stored_network
from lit_adana.networks.hugging_face import TransformersNetwork, config_file
from lit_adana.optim.step import shards
from lit_adana.run_folder.checkpoints import Checkpoint, check_shapes, find_checkpoint, load_buffers
from lit_adana.storage import to_json

HOW_TO_ADD_TOKENS = (
    "Prepare the corpus again, with the model's own as --tokenizer. To add tokens instead, load the model (or a run's "
    "export) in transformers, call its resize_token_embeddings(len(tokenizer)), save it and the larger tokenizer "
    "into one folder, and give that as model.init_from."
)


def describe(source: str, trust_remote_code: bool, *, supplies_network: bool) -> dict[str, Any]:
    """Its network and an identity of its parameters, as plain data. None of them is loaded."""
    path = Path(source).expanduser()
    if path.suffix == ".ckpt" or (path / "checkpoints").is_dir() or (path / "config.yaml").exists():
        checkpoint = Checkpoint(find_checkpoint(path), verify=False, trust_remote_code=trust_remote_code)
        content, context = checkpoint.content, checkpoint.network.context if supplies_network else None
        stored: dict[str, Any] = {
            name: content[name] for name in ("architecture", "network", "settings") if name in content
        }
        file: str | None = str(checkpoint.path.absolute())
        marks = [content["settings"], content["global_step"], content["code"]]
    else:
        network = TransformersNetwork.from_source(source, {}, 1, trust_remote_code)
        stored, context, file = network.stored() | {"settings": {}}, network.context, None
        folder = config_file(source).parent
        weights = sorted(each for each in folder.iterdir() if each.suffix in (".safetensors", ".bin"))
        marks = list(map(source_code.fingerprint, weights)) if path.exists() else [folder.name]  # which is the commit
    identity = hashlib.sha256(to_json(marks).encode()).hexdigest()[:16]
    return {"source": source, "checkpoint": file, "identity": identity, "stored": stored, "context": context}


@torch.no_grad()
def load_into(model: nn.Module, start: dict[str, Any], trust_remote_code: bool, precision: str) -> None:
    """Every parameter must be there with its shape, and none besides."""
    if start["checkpoint"]:  # which `checked_source` has verified, on one rank
        Checkpoint(Path(start["checkpoint"]), verify=False).load_weights(model, precision=precision)
        return
    network: Any = stored_network(start["stored"], trust_remote_code)
    source = nn.ModuleDict({"module": network.pretrained()})
    tensors = dict(source.named_parameters())
    check_shapes({name: tensor.shape for name, tensor in tensors.items()}, model, start["source"])
    for name, param in model.named_parameters():
        param.copy_(shards.laid_out_like(tensors[name], param))
    kept = source.state_dict().keys()  # the other buffers follow from the config
    load_buffers(model, {k: v for k, v in source.named_buffers() if k in kept}, cast=True)


def _tokenizer_of(source: Checkpoint | str) -> Portable | None:
    if isinstance(source, str):
        return portable(load_tokenizer(source))
    name, digest = source.content["tokenizer"], source.content["tokenizer_sha256"]
    found = (digest and kept_tokenizer(source.run_dir)) or (name and portable(load_tokenizer(name)))
    return found if found and digest in (None, found.sha256) else None


def check_tokenizer(source: Checkpoint | str, corpus: Corpus, name: str) -> None:
    """The model may know further tokens after the corpus's, but an id must mean one thing to both."""
    theirs = ours = None
    with suppress(InputError, OSError):
        if corpus.tokenizer and (theirs := _tokenizer_of(source)):
            ours = kept_tokenizer(corpus.folder) or portable(load_tokenizer(corpus.tokenizer))
    if not (theirs and ours):
        warnings.warn(
            f"Whether {corpus.folder} has the tokenizer of {name} cannot be checked. Make sure.", stacklevel=2
        )
    elif not ours.library.get_vocab().items() <= theirs.library.get_vocab().items():
        raise InputError(
            f"{corpus.folder} was prepared with the tokenizer {corpus.tokenizer}, and {name} was trained with "
            f"another. {HOW_TO_ADD_TOKENS}"
        )


def checked_source(start: dict[str, Any], corpus: Corpus) -> Checkpoint | str:
    source = Checkpoint(Path(start["checkpoint"])) if start["checkpoint"] else start["source"]
    if not isinstance(source, Checkpoint) or source.content["settings"]["corpus"] != corpus.fingerprint:
        check_tokenizer(source, corpus, start["source"])
    return source
