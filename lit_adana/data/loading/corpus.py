"""Opening a folder of shards: ours, or those of llm.c, nanoGPT, Megatron, Dolma, NumPy, litdata or datatrove."""

import functools
import hashlib
import importlib.metadata
import os
import platform
import re
import time
import warnings
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from lit_adana.data.foreign import ASK_WIDTH, is_datatrove, is_litdata, litdata_chunks, nanogpt_vocabulary
from lit_adana.data.naming import named
from lit_adana.data.prepare import prepare
from lit_adana.data.preparing.sources import PACKAGES, STDLIB, TORCH_SOURCE, packages_digest
from lit_adana.data.preparing.tokenizers import cached_gpt2_vocabulary, load_tokenizer
from lit_adana.data.preparing.writing import MANIFEST, PROGRESS, TOKEN_BYTES
from lit_adana.data.shards import HEADER_BYTES, Shard, checksum
from lit_adana.errors import InputError
from lit_adana.grouping import grouped
from lit_adana.storage import locked, read_json

_PREPARE = "python -m lit_adana prepare SOURCE --out FOLDER"
_HELD_OUT, _LEAST_HELD_OUT = 0.01, 64
_NO_IDS = re.compile(
    r"(^|/)\.|mask|labels?[._-]|offsets?|lengths?|token_?types?|(type|pos|position|segment|doc|document|seq|word)_?ids"
    r"|(^|[/._-])(positions?|segments?|targets?|weights?|cu_seqlens)[/._-]",
    re.IGNORECASE,
)
_HOW_FILES_ARE_CHOSEN = (
    "it takes one kind of file, none that is named as a test split or as masks, labels, positions and the like, beside "
    "files named input_ids no others and, beside files named train, only those named val. To use them, rename them"
)
_VERIFY_UP_TO_TOKENS = 50_000_000  # reading more at each start of each rank would be felt
_GPT2_VOCABULARY, _LLAMA3_VOCABULARY = 50_257, 128_256  # what llm.c writes as uint16 and as uint32
# The corpora that need no download, and the share of their documents that goes to validation.
_BUILT_IN = {STDLIB: 0.05, TORCH_SOURCE: 0.15, PACKAGES: 0.02}
_COARSEST_FILE_CLOCK = 2.0  # seconds
_intact_files: set[tuple[str | int, ...]] = set()


@dataclass(frozen=True)
class Corpus:
    folder: Path
    train: list[Shard]
    val: list[Shard]
    vocab_size: int
    tokenizer: str | None  # None without a manifest
    fingerprint: str  # the same wherever the folder is copied
    tokenizer_sha256: str | None = None  # of a Hugging Face tokenizer, of which the folder has a copy
    knows_vocabulary: bool = True  # or else `vocab_size` is a guess
    earlier: dict[str, int] = field(default_factory=dict)  # the training shards that it had, by its fingerprint then

    @cached_property
    def token_bytes(self) -> np.ndarray | None:
        """The bytes of text that each id stands for, if they can be known without a download."""
        if self.tokenizer and (self.folder / TOKEN_BYTES).exists():
            return np.load(self.folder / TOKEN_BYTES)
        at_hand = self.tokenizer == "bytes" or (self.tokenizer == "gpt2" and cached_gpt2_vocabulary())
        return load_tokenizer(self.tokenizer).token_bytes() if self.tokenizer and at_hand else None


def _megatron_file(path: Path) -> Path | None:
    """Megatron names a data set by what its .bin and .idx have in common. Either file will do too."""
    prefix = str(path.with_suffix("") if path.suffix in (".bin", ".idx") else path)
    return Path(f"{prefix}.bin") if not path.is_dir() and Path(f"{prefix}.idx").exists() else None


def corpus_folder(path: str) -> Path:
    if path not in _BUILT_IN or Path(path).exists():
        return Path(path).expanduser()
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return cache / "lit_adana" / f"{path}-{_version_of(path)}"


@functools.cache
def _version_of(built_in: str) -> str:
    if built_in == TORCH_SOURCE:
        return importlib.metadata.version("torch").partition("+")[0]
    return packages_digest() if built_in == PACKAGES else platform.python_version()


def vocabulary_size(path: str | None, id_bits: int | None = None) -> int:
    """The corpus's vocabulary, or GPT-2's while the folder does not exist. Prepares nothing."""
    if path in _BUILT_IN:
        return 257
    exists = path is not None and (corpus_folder(path).exists() or _megatron_file(corpus_folder(path)))
    return open_corpus(str(path), id_bits).vocab_size if exists else _GPT2_VOCABULARY


def open_corpus(path: str, id_bits: int | None = None) -> Corpus:
    """The shards in the folder `path`. A built-in corpus is prepared, as bytes, on first use."""
    folder = corpus_folder(path)
    if path in _BUILT_IN and not (folder / MANIFEST).exists():
        with locked(folder.parent, wait=True):
            prepare(path, folder, tokenizer="bytes", val_fraction=_BUILT_IN[path])
    if prefix := _megatron_file(folder):
        return _foreign(prefix.parent, [prefix])
    if (folder.suffix.lower() == ".npy" or is_datatrove(folder)) and folder.is_file():
        return _foreign(folder.parent, [folder], id_bits)
    if folder.is_file():
        raise InputError(f"data.path: {folder} is no folder of shards. For text or a table of token ids: {_PREPARE}")
    if not folder.is_dir():
        raise InputError(f"data.path: there is no folder {folder}. Check the spelling, or make one: {_PREPARE}")
    if (folder / MANIFEST).exists():
        corpus, found, reason = _listed(folder), list(folder.glob("*.bin")), "its manifest does not list them"
    elif (folder / PROGRESS).exists():
        raise InputError(f"{folder} is only partly prepared. Run the same prepare command again to finish it.")
    else:
        found = [file for file in folder.rglob("*") if file.suffix.lower() in (".bin", ".npy") or is_datatrove(file)]
        corpus, reason = _foreign(folder, _token_files(folder, found), id_bits), _HOW_FILES_ARE_CHOSEN
    if others := set(found) - {shard.path for shard in corpus.train + corpus.val}:
        warnings.warn(f"The corpus leaves out {named(others)}, since {reason}.", stacklevel=1)
    return corpus


def _token_files(folder: Path, found: list[Path]) -> list[Path]:
    """litdata's chunks; or else the folder's own .bin files; or else datatrove's or NumPy's, in it and below it."""
    indexes = sorted([*folder.glob("index.json"), *folder.glob("*/index.json")])
    chunks = [chunk for index in indexes for chunk in litdata_chunks(index.parent)]
    ids = [file for file in found if not _NO_IDS.search(str(file.relative_to(folder)))]
    own = [file for file in ids if file.suffix.lower() == ".bin" and file.parent == folder]
    files = own or list(filter(is_datatrove, ids)) or [file for file in ids if file.suffix.lower() == ".npy"]
    return chunks or [file for file in files if "input_ids" in str(file.relative_to(folder))] or files


def _foreign(folder: Path, files: list[Path], id_bits: int | None = None) -> Corpus:
    by_split = defaultdict(list, grouped(sorted(files), lambda file: _split_of(file.relative_to(folder))))
    unnamed = [file for file in by_split[None] if _seldom_names_a_split(file)]
    if unnamed and by_split["train"] and unnamed[0].suffix.lower() in (".npy", ".ds"):
        raise InputError(
            f"{unnamed[0]} names no split, and other files do. Put train or val in its name, or remove it."
        )
    if by_split["val"] and not by_split["train"] and unnamed:
        warnings.warn(f"By their names, {named(by_split['val'])} are taken for validation.", stacklevel=1)
    train, val = ([Shard(file, id_bits) for file in own] for own in (by_split["train"] or unnamed, by_split["val"]))
    if not val and train and all(_seldom_names_a_split(shard.path) for shard in train):
        train, val = (list(part) for part in zip(*map(_with_end_held_out, train), strict=True))
    if not train or not val:
        raise InputError(
            f"data.path: {folder} has no *{'val' if train else 'train'}*.bin shards. To make them from text: {_PREPARE}"
        )
    widths = {8 * shard.dtype.itemsize for shard in train + val}
    if len(widths) > 1 and any(shard.offset == 0 and shard.lengths is None for shard in train + val):
        mixed = " and ".join(map(str, sorted(widths)))
        raise InputError(f"{folder} seems to mix ids of {mixed} bits. Write all alike, or {ASK_WIDTH}.")
    fingerprint = _fingerprint(train + val, [])
    if (folder / "meta.pkl").exists():
        return Corpus(folder, train, val, nanogpt_vocabulary(folder / "meta.pkl"), None, fingerprint)
    first = train[0]
    has_header = first.offset == HEADER_BYTES and first.path.suffix == ".bin" and not is_litdata(first.path.parent)
    large_ids = (shard.ids()[: 1 << 20].max(initial=0) >= _GPT2_VOCABULARY for shard in train[:4])
    guess = _LLAMA3_VOCABULARY if max(widths) > 16 and (has_header or any(large_ids)) else _GPT2_VOCABULARY
    return Corpus(folder, train, val, guess, None, fingerprint, knows_vocabulary=False)


def _seldom_names_a_split(file: Path) -> bool:
    """Megatron's, Dolma's, litdata's and datatrove's. As in Megatron's own default, their ends are held out."""
    return file.with_suffix(".idx").exists() or file.suffix.lower() in (".npy", ".ds") or is_litdata(file.parent)


def _with_end_held_out(shard: Shard) -> tuple[Shard, Shard]:
    """Cut between two sequences, unless there is only one or they are not known."""
    if shard.lengths is None:
        return shard.cut(shard.tokens - max(int(_HELD_OUT * shard.tokens), min(shard.tokens // 10, _LEAST_HELD_OUT)))
    last = shard.lengths[-max(int(_HELD_OUT * len(shard.lengths)), 1) :]
    held_out = int(last.sum(dtype=np.int64)) if len(shard.lengths) > 1 else int(_HELD_OUT * shard.tokens)
    return shard.cut(shard.tokens - held_out)


def _split_of(file: Path) -> str | None:
    words = re.findall("[a-z]+", str(file.with_suffix("")).lower())
    names = {"train": "train", "val": "val", "valid": "val", "validation": "val", "test": "test"}
    found = [names[word] for word in reversed(words) if word in names]
    return next((split for split in found if split != "test"), "test" if found else None)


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
            if shards[-1].tokens != entry["tokens"] or (verify and not _is_intact(path, entry["sha256"])):
                raise InputError(f"{path} is not the shard that the manifest lists. Copy or prepare it again.")
    train, val = splits.values()

    def fingerprint(count: int) -> str:
        return _fingerprint(train[:count] + val, checksums[:count] + checksums[len(train) :])

    earlier = {fingerprint(count): count for count in manifest.get("earlier_train_shards", [])}
    size, tokenizer, digest = manifest["vocab_size"], manifest["tokenizer"], manifest.get("tokenizer_sha256")
    return Corpus(folder, train, val, size, tokenizer, fingerprint(len(train)), digest, earlier=earlier)


def _is_intact(path: Path, sha256: str) -> bool:
    """A sweep opens the corpus for each of its candidates, so a file that has not changed is read once."""
    stat = path.stat()
    state = sha256, stat.st_dev, stat.st_ino, stat.st_mtime_ns, stat.st_ctime_ns
    is_settled = time.time() - stat.st_mtime > _COARSEST_FILE_CLOCK  # or another write could leave the same times
    if state not in _intact_files and checksum(path) != sha256:
        return False
    if is_settled:
        _intact_files.add(state)
    return True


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
