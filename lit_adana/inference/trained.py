"""A checkpoint, with the tokenizer that its run was trained with."""

import warnings
from pathlib import Path
from typing import NamedTuple

from lit_adana.data.loading.corpus import open_corpus
from lit_adana.data.preparing.portable import Portable, kept_tokenizer, portable
from lit_adana.data.preparing.tokenizers import load_tokenizer
from lit_adana.errors import InputError
from lit_adana.run_folder.checkpoints import Checkpoint, find_checkpoint
from lit_adana.run_folder.results import read_result
from lit_adana.text import read_config


class Trained(NamedTuple):
    checkpoint: Checkpoint
    tokenizer: Portable


def open_trained(path: str | Path, tokenizer: str | None = None, trust_remote_code: bool = False) -> Trained:
    checkpoint = Checkpoint(find_checkpoint(Path(path).expanduser()), trust_remote_code=trust_remote_code)
    is_in_its_run = checkpoint.path.resolve().parent.name == "checkpoints"
    if is_in_its_run and (read_result(checkpoint.run_dir) or {}).get("status") == "diverged":
        if checkpoint.path != Path(path).expanduser():
            raise InputError(f"The run {path} diverged. To use a checkpoint from before that, give its own path.")
        warnings.warn(f"The run diverged after {checkpoint.path.name}, which may be spoilt already.", stacklevel=2)
    found = portable(load_tokenizer(tokenizer)) if tokenizer else _own_tokenizer(checkpoint)
    if found.vocab_size > checkpoint.network.vocab_size:
        raise InputError(
            f"The tokenizer has {found.vocab_size} ids, and the model only {checkpoint.network.vocab_size} rows. "
            "Name the one that it was trained with in --tokenizer."
        )
    return Trained(checkpoint, found)


def _own_tokenizer(checkpoint: Checkpoint) -> Portable:
    """The run folder's copy, or the one that the checkpoint or the corpus names."""
    run_dir, name = checkpoint.run_dir, checkpoint.content["tokenizer"]
    digest = checkpoint.content["tokenizer_sha256"]
    if digest and (kept := kept_tokenizer(run_dir)) and kept.sha256 == digest:
        return kept
    if digest and name:
        found = portable(load_tokenizer(name))
        if found.sha256 != digest:
            raise InputError(f"{name} is no longer the tokenizer of this run. Pass the corpus's folder as --tokenizer.")
        return found
    if name := name or _tokenizer_of_corpus(run_dir, checkpoint.content["settings"]["corpus"]):
        return portable(load_tokenizer(name, vocabulary_alone=True))
    if name := checkpoint.content["likely_tokenizer"]:
        warnings.warn(
            f"This run does not record its tokenizer. Its size suggests {name}; --tokenizer names another.",
            stacklevel=2,
        )
        return portable(load_tokenizer(name))
    raise InputError(
        "Neither this run nor its token files name their tokenizer. Give it, as --tokenizer bytes or gpt2."
    )


def _tokenizer_of_corpus(run_dir: Path, fingerprint: str) -> str | None:
    try:
        corpus = open_corpus((read_result(run_dir) or read_config(run_dir / "config.yaml"))["data"]["path"])
    except (ValueError, KeyError):  # the corpus has moved, which the rows may make up for
        return None
    return corpus.tokenizer if fingerprint in (corpus.fingerprint, *corpus.earlier) else None
