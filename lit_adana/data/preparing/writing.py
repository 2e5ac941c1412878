"""Writing a source's shards, so that a kill loses nothing."""

import itertools
import math
import sys
import time
from collections import Counter
from contextlib import closing
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from lit_adana.data.preparing.copies import HeldOut, parts_of_documents
from lit_adana.data.preparing.encoding import Encoded, encoded_batches
from lit_adana.data.preparing.parts import part_of
from lit_adana.data.preparing.portable import portable
from lit_adana.data.preparing.sources import Source
from lit_adana.data.preparing.tokenizers import Tokenizer
from lit_adana.data.shards import Shard, ShardWriter, id_dtype
from lit_adana.errors import InputError
from lit_adana.storage import read_json, write_json

MANIFEST = "manifest.json"
PROGRESS = "progress.json"  # exists only while the folder is incomplete
TOKEN_BYTES = "token_bytes.npy"

_SECONDS_BETWEEN_SAVES = 2.0
_COPIES = "Documents left out of training, since they are copies of validation documents"
_SPELT_OUT = (
    "{} is encoded as ordinary text. If it separates documents, save each as a line of a .jsonl file, or use a Hugging "
    "Face tokenizer that has it as a token, as openai-community/gpt2 has its own. Texts that hold it"
)


class Preparation:
    progress_file = PROGRESS

    def __init__(self, folder: Path, request: dict[str, Any], tokenizer: Tokenizer) -> None:
        self.folder, self.request, self.tokenizer = folder, request, tokenizer
        self.state, self.dtype = self.saved_state() or self.new_state(), id_dtype(tokenizer.vocab_size)
        write_json(folder / self.progress_file, "manifest", self.state)
        self.writers = {split: self.writer(split, lengths) for split, lengths in self.state["lengths"].items()}
        self.rest: dict[str, Any] | None = None  # where `max_tokens` has cut the source off
        self.tokens = sum(map(sum, self.state["lengths"].values()))
        self._remarks: Counter[str] = Counter()
        self.token_bytes = tokenizer.token_bytes()
        self.state.setdefault("bytes", {"text": 0, "tokens": 0.0})

    def new_state(self) -> dict[str, Any]:
        counts = {"documents": 0, "empty_documents": 0}
        return {"position": None, **counts, "lengths": {"train": [], "val": []}, "request": self.request}

    def writer(self, split: str, lengths: list[int]) -> ShardWriter:
        return ShardWriter(self.folder, split, self.dtype, self.request["shard_tokens"], lengths)

    def validation_shards(self) -> list[Shard]:
        return _committed(self.writers["val"])

    @cached_property
    def held_out(self) -> HeldOut:
        return HeldOut(self.validation_shards(), self.tokenizer.end_of_text)

    def saved_state(self) -> dict[str, Any] | None:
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

    def run(self, source: Source) -> None:
        try:
            self.write_all(source)
            if not (self.writers["train"].lengths and self.writers["val"].lengths):
                self._split_off_tail()
        finally:
            for writer in self.writers.values():
                writer.close()
        counts = {f"{split}_tokens": sum(writer.lengths) for split, writer in self.writers.items()}
        manifest = self.request | counts
        manifest |= {"vocab_size": self.tokenizer.vocab_size, "end_of_text": self.tokenizer.end_of_text}
        manifest |= {name: self.state[name] for name in ("documents", "empty_documents")}
        manifest |= source.facts
        self._write_tokenizer()
        manifest["shards"] = {split: writer.listing() for split, writer in self.writers.items()}
        write_json(self.folder / MANIFEST, "manifest", manifest | {"parts": [part_of(source, self.rest, self.tokens)]})

    def _write_tokenizer(self) -> None:
        """What bits per byte, sampling and exporting need, so that none of them depends on a download."""
        lengths, counted = self.token_bytes, self.state["bytes"]
        if counted["tokens"]:  # a tokenizer that drops or rewrites text is made right on average
            lengths = lengths * counted["text"] / counted["tokens"]
        np.save(self.folder / TOKEN_BYTES, lengths.astype(np.float32))
        if self.tokenizer.is_hugging_face:
            portable(self.tokenizer).save(self.folder)

    def write_all(self, source: Source) -> None:
        batches = encoded_batches(source, self.state["position"], self.tokenizer, self.state.get("skip", {}))
        bar = tqdm(total=self.request["max_tokens"], initial=self.tokens, unit=" tokens", unit_scale=True)
        saved_at = time.monotonic()
        with closing(batches), bar:
            try:
                for batch, position in batches:
                    written = sum(1 for _ in itertools.takewhile(self._write, batch))
                    if written < len(batch) or self._room < 2:
                        skipped = self.state.get("skip", {})
                        pieces = skipped.get("pieces", 0) + written
                        self.rest = skipped | {"position": self.state["position"], "pieces": pieces}
                        break
                    self.state |= {"position": position, "skip": {}}
                    bar.update(self.tokens - bar.n)
                    if time.monotonic() - saved_at > _SECONDS_BETWEEN_SAVES:
                        self._save_progress()
                        saved_at = time.monotonic()
            except InputError:  # the source failed, which it does between batches
                self._save_progress()
                raise
            bar.update(self.tokens - bar.n)
        for remark, count in self._remarks.items():
            print(f"{remark}: {count:,}.", file=sys.stderr)
        if self.rest:
            print("--max_tokens has stopped the reading. --append with a higher one goes on.", file=sys.stderr)

    @property
    def _room(self) -> float:
        return (self.request["max_tokens"] or math.inf) - self.tokens

    def _write(self, piece: Encoded) -> bool:
        """False if `max_tokens` leaves no room for it."""
        ids, last = piece.ids, piece.last
        if self._room < 2:
            return False
        if not len(ids):
            self.state["empty_documents"] += 1
            return True
        if self._is_copy_of_validation(piece):
            self._remarks[_COPIES] += last
            return True
        limit = self.request["max_tokens"] or math.inf
        split = piece.split or ("val" if piece.draw < self.request["val_fraction"] else "train")
        # A corpus that grows keeps its validation text, and must not train on copies of it.
        if split not in self.writers or (piece.split == "val" and self.tokens >= self.request["val_fraction"] * limit):
            self._remarks["Documents left out, since they belong to a validation set that is complete"] += 1
            return True
        if piece.split == "val":
            self.held_out.add(ids)
        if last and ids[-1] != self.tokenizer.end_of_text:
            self.state["is_packed"] = True
        if piece.marker:
            self._remarks[_SPELT_OUT.format(piece.marker)] += 1
        if self.tokenizer.is_hugging_face and piece.text_bytes:
            self.state["bytes"]["text"] += piece.text_bytes
            self.state["bytes"]["tokens"] += float(self.token_bytes[ids].sum())
        if len(ids) > self._room:
            lost = len(ids) - int(self._room)
            self._remarks["Tokens left out of the last document, which --max_tokens cut short"] = lost
        if len(ids) >= self._room:
            ids, last = ids[: int(self._room)], True
            ids[-1] = self.tokenizer.end_of_text
        self.writers[split].write(ids)
        self.tokens += len(ids)
        self.state["documents"] += last
        return True

    def _is_copy_of_validation(self, piece: Encoded) -> bool:
        """Where all documents draw their split by their text, copies share theirs, and need no search."""
        if piece.split == "val" or (not piece.split and "val" in self.writers):
            return False
        is_copy = self.state.pop("amid_a_copy", None)  # which a document's first piece decides
        if is_copy is None:
            is_copy = self.held_out.has(piece.ids, is_whole=piece.last)
        if not piece.last:
            self.state["amid_a_copy"] = is_copy
        return is_copy

    def _save_progress(self) -> None:
        for split, writer in self.writers.items():
            writer.commit()
            self.state["lengths"][split] = list(writer.lengths)
        write_json(self.folder / self.progress_file, "manifest", self.state)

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
        last = Shard(train.path(len(earlier)))
        wanted = max(2, int(self.request["val_fraction"] * self.tokens))
        cut = last.after_last(self.tokenizer.end_of_text, before=length - wanted)
        if not cut or length - cut > self.tokens * 0.75:  # one document is nearly all of the corpus, and has to be cut
            cut = 0 if earlier else length - max(wanted, length // 10)
        for stretch in last.stretches(cut):
            val.write(stretch)
        train.cut_to([*earlier, cut] if cut else earlier)
        if not self.state.get("is_packed"):  # a stream of ids has no documents of ours
            self._drop_copies_of_the_tail()

    def _drop_copies_of_the_tail(self) -> None:
        train, end = self.writers["train"], self.tokenizer.end_of_text
        shards = _committed(train)
        is_copy = HeldOut(self.validation_shards(), end).copies_in(shards)
        is_copy[-1] &= shards[-1].ids()[-1].item() == end  # or the tail was cut from it
        if all(is_copy):
            raise InputError("The source's documents are all copies of those held out, so none is left to train on.")
        if not (copies := sum(is_copy)):
            return
        with closing(self.writer("sifted", [])) as kept:
            for number, ids in parts_of_documents(shards, end):
                if not is_copy[number]:
                    kept.write(ids)
        train.cut_to([])
        for index in range(len(kept.lengths)):
            kept.path(index).rename(train.path(index))
        train.cut_to(kept.lengths)
        self.state["documents"] -= copies
        print(f"{_COPIES}: {copies:,}.", file=sys.stderr)


def _committed(writer: ShardWriter) -> list[Shard]:
    writer.commit()
    return [Shard(writer.path(index)) for index in range(len(writer.lengths))]
