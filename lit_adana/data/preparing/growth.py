"""Adding training text to a finished corpus. No file of it changes but the manifest, and that in one step at the end.

The manifest's `parts` say what has been read: each source, the files in it, and where a limit on the tokens stopped it.
`earlier_train_shards` are the counts of shards that the corpus has had, by which a run finds the one that it began on.
"""

from pathlib import Path
from typing import Any

from lit_adana.data.preparing.sources import Files, Source
from lit_adana.data.preparing.tokenizers import Tokenizer
from lit_adana.data.preparing.writing import MANIFEST, Preparation
from lit_adana.data.shards import ShardWriter
from lit_adana.errors import InputError
from lit_adana.storage import read_json, write_json

_PROGRESS = "growing.json"


def grow(folder: Path, request: dict[str, Any], tokenizer: Tokenizer, source: Source) -> dict[str, Any]:
    """`max_tokens` is the new total. Returns the manifest."""
    manifest = read_json(folder / MANIFEST, "manifest")
    telling = "tokenizer_sha256" if "tokenizer_sha256" in manifest else "tokenizer"
    if manifest.get(telling) != request.get(telling) or manifest["end_of_text"] != tokenizer.end_of_text:
        raise InputError(f"{folder} was prepared with the tokenizer {manifest['tokenizer']}. Pass that as --tokenizer.")
    parts = manifest.get("parts") or [_part_of_an_earlier_release(manifest)]
    index = next((index for index, part in enumerate(parts) if part["source"] == source.identity), len(parts))
    _leave_out_what_was_read(source, parts[:index], folder)
    rest = parts[index]["rest"] if index < len(parts) else {"position": None, "pieces": 0}
    room = (request["max_tokens"] or float("inf")) - manifest["train_tokens"] - manifest["val_tokens"]
    if rest == "unknown":
        raise InputError(f"{folder} has no record of where its source was cut off. Add another, or prepare it anew.")
    if rest is None or room < 2:
        if index == len(parts):
            raise InputError(f"{folder} has {request['max_tokens']:,} tokens already. --max_tokens is the new total.")
        return manifest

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
    write_json(
        folder / MANIFEST, "manifest", manifest | {"parts": [*parts[:index], growth.part(source), *parts[index + 1 :]]}
    )
    (folder / _PROGRESS).unlink()
    return read_json(folder / MANIFEST, "manifest")


def _part_of_an_earlier_release(manifest: dict[str, Any]) -> dict[str, Any]:
    """It counted its documents, though not those of the source's own validation split that it passed over."""
    rest: Any = None
    if manifest["max_tokens"] and manifest["train_tokens"] + manifest["val_tokens"] >= manifest["max_tokens"] - 1:
        rest = {"position": None, "pieces": 0, "documents": manifest["documents"] + manifest["empty_documents"]}
    return {"source": manifest["source"], "rest": "unknown" if rest and manifest.get("own_validation_split") else rest}


def _leave_out_what_was_read(source: Source, parts: list[dict[str, Any]], folder: Path) -> None:
    for part in parts:
        if isinstance(source, Files) and part.get("files") is not None:
            source.leave_out(part["files"])
        elif set(part["source"]["name"].split()) & set(source.identity["name"].split()) and all(
            part["source"].get(name) == source.identity.get(name) for name in ("subset", "split")
        ):
            raise InputError(f"{folder} may hold some of {source.identity['name']} already. Give the new files alone.")


class _Growth(Preparation):
    progress_file = _PROGRESS

    def __init__(self, folder: Path, request: dict[str, Any], tokenizer: Tokenizer, rest: dict[str, Any]) -> None:
        self._rest = rest
        super().__init__(folder, request, tokenizer)

    def saved_state(self) -> dict[str, Any] | None:
        saved = read_json(self.folder / _PROGRESS, "manifest") if (self.folder / _PROGRESS).exists() else {}
        if saved.get("request") == self.request:
            return saved
        return self.new_state() | {"position": self._rest["position"], "skip": self._rest, "lengths": {"train": []}}

    def writer(self, split: str, lengths: list[int]) -> ShardWriter:
        return ShardWriter(self.folder, split, self.dtype, self.request["shard_tokens"], lengths, self.request["after"])
