"""A source to a folder of token shards."""

import time
import warnings
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from lit_adana.data.preparing.encoding import Encoded, encoded_batches
from lit_adana.data.preparing.portable import portable
from lit_adana.data.preparing.sources import Source, open_source
from lit_adana.data.preparing.tokenizers import Tokenizer, load_tokenizer
from lit_adana.data.shards import Shard, ShardWriter, id_dtype
from lit_adana.errors import InputError, check_count, check_range
from lit_adana.storage import locked, read_json, write_json
from lit_adana.text import check_encoding

MANIFEST = "manifest.json"
PROGRESS = "progress.json"  # exists only while the folder is incomplete
TOKEN_BYTES = "token_bytes.npy"

_SECONDS_BETWEEN_SAVES = 2.0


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
) -> dict[str, Any]:
    """Turn text into token shards. An interrupted call goes on where it stopped.

    Args:
        source: Files and folders (text, JSON, JSON Lines, CSV, Parquet, Arrow), a Hugging Face data set
            (owner/name), or a preset: fineweb, fineweb-10bt, python-stdlib, torch-source.
        out: The folder to write.
        tokenizer: gpt2, bytes, another tiktoken encoding, or a Hugging Face tokenizer: owner/name, a folder, or
            a tokenizer.json.
        max_tokens: Stop after this many tokens, validation included.
        val_fraction: The share of documents that go to validation, unless the source has a split of its own.
        column: The column that holds the text.
        encoding: The code page of files that are not Unicode, such as cp1252.
        include: In folders, read only the files that match this pattern.
        subset: The data set's configuration on the Hub.
        split: The data set's split to train on.
        shard_tokens: The size of a shard.
        revision: The data set's branch, tag or commit on the Hub. By default the main branch, as it is at the start.
        end_of_text: The token that follows each document, if a Hugging Face tokenizer does not name one.

    Returns:
        The manifest.
    """
    check_range("val_fraction", val_fraction, "(0, 0.5]")
    check_range("shard_tokens", shard_tokens, "[2, 2e9]")
    if max_tokens is not None:
        check_count("max_tokens", max_tokens, least=4)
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
        if (folder / MANIFEST).exists():
            return _finished(folder, request)
        return _Preparation(folder, request, vocabulary).run(documents)


def _finished(folder: Path, request: dict[str, Any]) -> dict[str, Any]:
    manifest = read_json(folder / MANIFEST, "manifest")
    if not (folder / TOKEN_BYTES).exists() and "tokenizer_sha256" not in manifest and "read" not in manifest["source"]:
        request = _as_first_release_asked(folder, request)
    if changed := [name for name in request if manifest.get(name) != request[name]]:
        raise InputError(
            f"{folder} already holds a corpus with another {' and '.join(changed)}. "
            "Choose another --out, or delete that folder."
        )
    (folder / PROGRESS).unlink(missing_ok=True)
    return manifest


def _as_first_release_asked(folder: Path, request: dict[str, Any]) -> dict[str, Any]:
    """The command that made a folder goes on accepting it, although it would now make another corpus."""
    source, differences = dict(request["source"]), []
    if source.pop("read", None):
        differences.append("read every file of the source, even a README or a test split")
    if "tokenizer_sha256" in request:
        differences.append("split text by GPT-2's rules, whatever the tokenizer's own")
    if differences:
        warnings.warn(
            f"{folder} was prepared by an earlier release, which {', and '.join(differences)}. "
            "It is left as it is. To prepare it anew, choose another --out.",
            stacklevel=2,
        )
    later = ("tokenizer_sha256", "end_of_text")
    return {name: value for name, value in request.items() if name not in later} | {"source": source}


class _Preparation:
    def __init__(self, folder: Path, request: dict[str, Any], tokenizer: Tokenizer) -> None:
        self.folder, self.request, self.tokenizer = folder, request, tokenizer
        self.state = self._saved_state() or {
            "position": None,
            "documents": 0,
            "empty_documents": 0,
            "lengths": {"train": [], "val": []},
            "request": request,
        }
        write_json(folder / PROGRESS, "manifest", self.state)
        dtype = id_dtype(tokenizer.vocab_size)
        self.writers = {
            split: ShardWriter(folder, split, dtype, request["shard_tokens"], lengths)
            for split, lengths in self.state["lengths"].items()
        }
        self.tokens = sum(map(sum, self.state["lengths"].values()))
        self.token_bytes = tokenizer.token_bytes()
        self.state.setdefault("bytes", {"text": 0, "tokens": 0.0})

    def _saved_state(self) -> dict[str, Any] | None:
        if not (self.folder / PROGRESS).exists():
            if any(self.folder.glob("*.bin")):
                raise InputError(f"{self.folder} already holds .bin files. Choose another --out.")
            return None
        state = read_json(self.folder / PROGRESS, "manifest")
        if state["request"] == self.request and not state.get("moving_tail"):
            return state
        # Repaired files, or a corrected flag, mean starting over. A long download is not thrown away.
        if state["position"] and "listing" not in state["request"]["source"] and state["request"] != self.request:
            raise InputError(
                f"{self.folder} is partly prepared with other settings: {state['request']}. "
                "Repeat that command, or delete the folder."
            )
        return None

    def run(self, source: Source) -> dict[str, Any]:
        try:
            self._write_all(source)
            if not (self.writers["train"].lengths and self.writers["val"].lengths):
                self._split_off_tail()
        finally:
            for writer in self.writers.values():
                writer.close()
        counts = {f"{split}_tokens": sum(writer.lengths) for split, writer in self.writers.items()}
        manifest = self.request | counts
        manifest |= {"vocab_size": self.tokenizer.vocab_size, "end_of_text": self.tokenizer.end_of_text}
        manifest |= {name: self.state[name] for name in ("documents", "empty_documents")}
        manifest["binary_files"] = source.binary_files
        manifest |= source.facts
        self._write_tokenizer()
        manifest["shards"] = {split: writer.listing() for split, writer in self.writers.items()}
        write_json(self.folder / MANIFEST, "manifest", manifest)
        return _finished(self.folder, self.request)

    def _write_tokenizer(self) -> None:
        """What bits per byte, sampling and exporting need, so that none of them depends on a download."""
        lengths, counted = self.token_bytes, self.state["bytes"]
        if counted["tokens"]:  # a tokenizer that drops or rewrites text is made right on average
            lengths = lengths * counted["text"] / counted["tokens"]
        np.save(self.folder / TOKEN_BYTES, lengths.astype(np.float32))
        if self.tokenizer.is_hugging_face:
            portable(self.tokenizer).save(self.folder)

    def _write_all(self, source: Source) -> None:
        batches = encoded_batches(source, self.state["position"], self.tokenizer)
        bar = tqdm(total=self.request["max_tokens"], initial=self.tokens, unit=" tokens", unit_scale=True)
        saved_at = time.monotonic()
        with closing(batches), bar:
            try:
                for batch, position in batches:
                    if not all(map(self._write, batch)):
                        break
                    self.state["position"] = position
                    bar.update(self.tokens - bar.n)
                    if time.monotonic() - saved_at > _SECONDS_BETWEEN_SAVES:
                        self._save_progress()
                        saved_at = time.monotonic()
            except InputError:  # the source failed, which it does between batches
                self._save_progress()
                raise
            bar.update(self.tokens - bar.n)

    def _write(self, piece: Encoded) -> bool:
        """False once `max_tokens` leaves no room."""
        ids, last = piece.ids, piece.last
        if not len(ids):
            self.state["empty_documents"] += 1
            return True
        limit = self.request["max_tokens"] or float("inf")
        if piece.split == "val" and self.tokens >= self.request["val_fraction"] * limit:
            return True
        if self.tokenizer.is_hugging_face:
            self.state["bytes"]["text"] += piece.text_bytes
            self.state["bytes"]["tokens"] += float(self.token_bytes[ids].sum())
        room = limit - self.tokens
        if room < 2:
            return False
        if len(ids) >= room:
            ids, last = ids[: int(room)], True
            ids[-1] = self.tokenizer.end_of_text
        self.writers[piece.split or ("val" if piece.draw < self.request["val_fraction"] else "train")].write(ids)
        self.tokens += len(ids)
        self.state["documents"] += last
        return self.tokens != self.request["max_tokens"]

    def _save_progress(self) -> None:
        for split, writer in self.writers.items():
            writer.commit()
            self.state["lengths"][split] = list(writer.lengths)
        write_json(self.folder / PROGRESS, "manifest", self.state)

    def _split_off_tail(self) -> None:
        """Every document drew the same split, so the last ones become the validation set."""
        if self.tokens < 4:
            raise InputError(f"The source has only {self.tokens} tokens. Check the path, --column and --include.")
        write_json(self.folder / PROGRESS, "manifest", self.state | {"moving_tail": True})
        train, val = self.writers["train"], self.writers["val"]
        if not train.lengths:
            val.close()
            for index in range(len(val.lengths)):
                train.write(Shard(val.path(index)).ids())
            val.cut_to([])
        train.commit()
        *earlier, length = train.lengths
        ids = Shard(train.path(len(earlier))).ids()
        wanted = max(2, int(self.request["val_fraction"] * self.tokens))
        starts = np.flatnonzero(ids[: max(length - wanted, 0)] == self.tokenizer.end_of_text) + 1
        if len(starts) and length - starts[-1] <= self.tokens * 0.75:
            cut = int(starts[-1])
        else:  # one document is nearly all of the corpus, and has to be cut
            cut = 0 if earlier else length - max(wanted, length // 10)
        val.write(np.array(ids[cut:]))
        train.cut_to([*earlier, cut] if cut else earlier)
