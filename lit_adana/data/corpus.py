"""Opening a folder of shards: ours, llm.c's, modded-nanogpt's or nanoGPT's."""

import hashlib
import importlib.metadata
import os
import platform
import re
from dataclasses import dataclass
from pathlib import Path

from lit_adana.data.prepare import MANIFEST, PROGRESS, prepare
from lit_adana.data.shards import Shard, checksum
from lit_adana.data.sources import STDLIB, TORCH_SOURCE
from lit_adana.errors import InputError
from lit_adana.storage import locked, read_json

_VERIFY_UP_TO_TOKENS = 50_000_000  # reading more at each start of each rank would be felt
_GPT2_VOCABULARY, _LLAMA3_VOCABULARY = 50_257, 128_256  # what llm.c writes as uint16 and as uint32
# The corpora that need no download, and the share of their documents that goes to validation.
_BUILT_IN = {STDLIB: 0.05, TORCH_SOURCE: 0.15}


@dataclass(frozen=True)
class Corpus:
    folder: Path
    train: list[Shard]
    val: list[Shard]
    vocab_size: int
    tokenizer: str | None  # None without a manifest, and then `vocab_size` is a guess
    fingerprint: str  # the same wherever the folder is copied


def corpus_folder(path: str) -> Path:
    if path not in _BUILT_IN or Path(path).exists():
        return Path(path).expanduser()
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    version = platform.python_version() if path == STDLIB else importlib.metadata.version("torch").partition("+")[0]
    return cache / "lit_adana" / f"{path}-{version}"


def vocabulary_size(path: str | None) -> int:
    """The corpus's vocabulary, or GPT-2's while the folder does not exist. Prepares nothing."""
    if path in _BUILT_IN:
        return 257
    return open_corpus(path).vocab_size if path and corpus_folder(path).exists() else _GPT2_VOCABULARY


def open_corpus(path: str) -> Corpus:
    """The shards in the folder `path`. A built-in corpus is prepared, as bytes, on first use."""
    folder = corpus_folder(path)
    if path in _BUILT_IN and not (folder / MANIFEST).exists():
        with locked(folder.parent, wait=True):
            prepare(path, folder, tokenizer="bytes", val_fraction=_BUILT_IN[path])
    remedy = "python -m lit_adana prepare SOURCE --out FOLDER"
    if not folder.is_dir():
        raise InputError(f"data.path: there is no folder {folder}. Check the spelling, or make one: {remedy}")
    if (folder / MANIFEST).exists():
        return _listed(folder)
    if (folder / PROGRESS).exists():
        raise InputError(f"{folder} is only partly prepared. Run the same prepare command again to finish it.")
    files = sorted(file for file in folder.iterdir() if file.suffix.lower() == ".bin" and file.name[0] != ".")
    train, val = ([Shard(file) for file in files if _split_of(file) == split] for split in ("train", "val"))
    if not train or not val:
        missing = "val" if train else "train"
        raise InputError(f"data.path: {folder} has no *{missing}*.bin shards. To make them from text: {remedy}")
    vocab_size = _GPT2_VOCABULARY if train[0].dtype.itemsize == 2 else _LLAMA3_VOCABULARY
    return Corpus(folder, train, val, vocab_size, None, _fingerprint(train + val, []))


def _split_of(file: Path) -> str | None:
    words = re.findall("[a-z]+", file.stem.lower())
    names = {"train": "train", "val": "val", "valid": "val", "validation": "val"}
    return next((names[word] for word in reversed(words) if word in names), None)


def _listed(folder: Path) -> Corpus:
    manifest = read_json(folder / MANIFEST, "manifest")
    verify = manifest["train_tokens"] + manifest["val_tokens"] <= _VERIFY_UP_TO_TOKENS
    splits: dict[str, list[Shard]] = {"train": [], "val": []}
    checksums = []
    for split, shards in splits.items():
        for entry in manifest["shards"][split]:
            path = folder / entry["file"]
            if not path.is_file():
                raise InputError(f"{path} is in the manifest, but missing. Copy or prepare it again.")
            shards.append(Shard(path))
            checksums.append(entry["sha256"])
            if shards[-1].tokens != entry["tokens"] or (verify and checksum(path) != entry["sha256"]):
                raise InputError(f"{path} is not the shard that the manifest lists. Copy or prepare it again.")
    fingerprint = _fingerprint(splits["train"] + splits["val"], checksums)
    return Corpus(folder, splits["train"], splits["val"], manifest["vocab_size"], manifest["tokenizer"], fingerprint)


def _fingerprint(shards: list[Shard], checksums: list[str]) -> str:
    """From the checksums or, without them, from 16 stretches of each shard."""
    digest = hashlib.sha256("".join(checksums).encode())
    for shard in shards:
        digest.update(f"{shard.tokens},".encode())
        if not checksums:
            ids = shard.ids()
            for part in range(16):
                start = part * max(shard.tokens - 2048, 0) // 15
                digest.update(ids[start : start + 2048].tobytes())
    return digest.hexdigest()[:16]
