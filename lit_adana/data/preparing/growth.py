"""Adding training text to a finished corpus. No file of it changes but the manifest, and that in one step at the end.

Its `earlier_train_shards` are the counts of shards that the corpus has had, by which a run finds the one it began on.
"""

from pathlib import Path
from typing import Any

from lit_adana.data.preparing.parts import part_of, part_to_continue
from lit_adana.data.preparing.sources import Files, Source
from lit_adana.data.preparing.tokenizers import Tokenizer
from lit_adana.data.preparing.writing import MANIFEST, Preparation
from lit_adana.data.shards import Shard, ShardWriter
from lit_adana.errors import InputError
from lit_adana.migrations.corpora import current_parts
from lit_adana.storage import read_json, write_json

_PROGRESS = "growing.json"


def grow(folder: Path, request: dict[str, Any], tokenizer: Tokenizer, source: Source) -> dict[str, Any]:
    """`max_tokens` is the new total. Returns the manifest."""
    manifest = read_json(folder / MANIFEST, "manifest")
    telling = "tokenizer_sha256" if "tokenizer_sha256" in manifest else "tokenizer"
    if manifest.get(telling) != request.get(telling) or manifest["end_of_text"] != tokenizer.end_of_text:
        raise InputError(f"{folder} was prepared with the tokenizer {manifest['tokenizer']}. Pass that as --tokenizer.")
    parts = current_parts(manifest)
    continued = part_to_continue(source, parts, folder)
    rest = continued["rest"] if continued else {"position": None, "pieces": 0}
    room = (request["max_tokens"] or float("inf")) - manifest["train_tokens"] - manifest["val_tokens"]
    if rest == "unknown":
        raise InputError(f"{folder} has no record of where its source was cut off. Add another, or prepare it anew.")
    if rest is None or (isinstance(source, Files) and not source.files) or (continued and room < 2):
        return manifest
    if room < 2:
        raise InputError(f"{folder} has {request['max_tokens']:,} tokens already. --max_tokens is the new total.")

    request = request | {"max_tokens": request["max_tokens"] and int(room), "val_fraction": manifest["val_fraction"]}
    growth = _Growth(folder, request | {"after": len(manifest["shards"]["train"])}, tokenizer, rest)
    try:
        growth.write_all(source)
    finally:
        growth.writers["train"].close()
    if added := growth.writers["train"].listing():
        shards = manifest["shards"]
        manifest["earlier_train_shards"] = [*manifest.get("earlier_train_shards", []), len(shards["train"])]
        manifest["shards"] = shards | {"train": shards["train"] + added}
        manifest["train_tokens"] += growth.tokens
    manifest |= {name: manifest[name] + growth.state[name] for name in ("documents", "empty_documents")}
    part = part_of(source, growth.rest, manifest["train_tokens"])
    write_json(folder / MANIFEST, "manifest", manifest | {"parts": [*(p for p in parts if p is not continued), part]})
    (folder / _PROGRESS).unlink()
    return read_json(folder / MANIFEST, "manifest")


class _Growth(Preparation):
    progress_file = _PROGRESS

    def __init__(self, folder: Path, request: dict[str, Any], tokenizer: Tokenizer, rest: dict[str, Any]) -> None:
        self._rest = rest
        super().__init__(folder, request, tokenizer)

    def saved_state(self) -> dict[str, Any] | None:
        saved = read_json(self.folder / _PROGRESS, "manifest") if (self.folder / _PROGRESS).exists() else {}
        if saved.get("request") == self.request:
            return saved
        following = self.folder / f"train_{self.request['after']:06d}.bin"
        if not saved and following.exists():
            raise InputError(f"`prepare` would replace {following}, which is not part of the corpus. Move it away.")
        return self.new_state() | {"position": self._rest["position"], "skip": self._rest, "lengths": {"train": []}}

    def validation_shards(self) -> list[Shard]:
        listed = read_json(self.folder / MANIFEST, "manifest")["shards"]["val"]
        return [Shard(self.folder / entry["file"]) for entry in listed]

    def writer(self, split: str, lengths: list[int]) -> ShardWriter:
        return ShardWriter(self.folder, split, self.dtype, self.request["shard_tokens"], lengths, self.request["after"])
