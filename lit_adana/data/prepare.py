"""A source to a folder of token shards."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lit_adana.data.naming import named
from lit_adana.data.preparing.growth import grow
from lit_adana.data.preparing.portable import TOKENIZER_FILES, portable
from lit_adana.data.preparing.sources import Files, open_source
from lit_adana.data.preparing.tokenizers import load_tokenizer
from lit_adana.data.preparing.writing import MANIFEST, PROGRESS, TOKEN_BYTES, Preparation
from lit_adana.errors import InputError, check_count, check_range
from lit_adana.ownership import claim, is_stamped
from lit_adana.storage import locked, read_json
from lit_adana.text import check_encoding


def prepare(
    source: str | Sequence[str],
    out: str | Path,
    *,
    tokenizer: str = "gpt2",
    max_tokens: int | None = None,
    val_fraction: float = 0.01,
    column: str = "text",
    encoding: str | None = None,
    include: str = "*",
    subset: str | None = None,
    split: str = "train",
    shard_tokens: int = 100_000_000,
    revision: str | None = None,
    end_of_text: str | None = None,
    append: bool = False,
) -> dict[str, Any]:
    """Turn text into token shards. An interrupted call goes on where it stopped.

    Args:
        source: Files and folders (text, JSON, JSON Lines, CSV, Parquet, Arrow, tar), a Hugging Face data set
            (owner/name), or a preset: fineweb, fineweb-10bt, python-stdlib, torch-source, python-packages.
        out: The folder to write.
        tokenizer: gpt2, bytes, another tiktoken encoding, or a Hugging Face tokenizer: owner/name, a folder, or
            a tokenizer.json.
        max_tokens: Stop after this many tokens, validation included.
        val_fraction: The share of documents that go to validation, unless the source has a split of its own.
        column: The column that holds the text, or token ids. Without one called text, input_ids is taken.
        encoding: The code page of files that are not Unicode, such as cp1252.
        include: In folders, read only the files that match this pattern.
        subset: The data set's configuration on the Hub.
        split: The data set's split to train on.
        shard_tokens: The size of a shard.
        revision: The data set's branch, tag or commit on the Hub. By default the main branch, as it is at the start.
        end_of_text: The token that follows each document, if a Hugging Face tokenizer does not name one.
        append: Add to the training text of the corpus in `out`: new sources, or more of its own up to `max_tokens`.

    Returns:
        The manifest.
    """
    check_range("val_fraction", val_fraction, "(0, 0.5]")
    check_range("shard_tokens", shard_tokens, "[2, 2e9]")
    check_count("max_tokens", max_tokens, least=4, optional=True)
    check_encoding(encoding)
    folder = Path(out).expanduser()
    names = [str(source)] if isinstance(source, str | Path) else list(source)
    documents = open_source(
        names,
        out=folder,
        column=column,
        encoding=encoding,
        include=include,
        subset=subset,
        split=split,
        revision=revision,
    )
    request = {
        "source": documents.identity,
        "tokenizer": tokenizer,
        "max_tokens": max_tokens,
        "val_fraction": val_fraction,
        "shard_tokens": shard_tokens,
    }
    vocabulary = load_tokenizer(tokenizer, end_of_text) if end_of_text else load_tokenizer(tokenizer)
    if vocabulary.is_hugging_face:  # the files behind a name can change
        request |= {"tokenizer_sha256": portable(vocabulary).sha256, "end_of_text": vocabulary.end_of_text}
    with locked(folder):
        is_new = not (folder / MANIFEST).exists()
        if is_new:
            names = [MANIFEST, PROGRESS, TOKEN_BYTES, *(TOKENIZER_FILES if vocabulary.is_hugging_face else ())]
            claim(folder, "prepare", names, lambda: is_stamped(folder / PROGRESS))
            Preparation(folder, request, vocabulary).run(documents)
        manifest = grow(folder, request, vocabulary, documents) if append and not is_new else _finished(folder, request)
    for reason, files in documents.left_out.items() if isinstance(documents, Files) else ():
        if files:
            print(f"Files left out, since they {reason}: {named(files)}", file=sys.stderr)
    return manifest


def _finished(folder: Path, request: dict[str, Any]) -> dict[str, Any]:
    manifest = read_json(folder / MANIFEST, "manifest")
    if changed := [name for name in request if manifest.get(name) != request[name]]:
        raise InputError(
            f"{folder} already holds a corpus with another {' and '.join(changed)}. "
            "Choose another --out, delete that folder, or add to it with --append."
        )
    if is_stamped(folder / PROGRESS):
        (folder / PROGRESS).unlink()
    return manifest
