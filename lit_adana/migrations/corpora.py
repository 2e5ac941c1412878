"""The records of a corpus that an earlier release prepared, or began to."""

from typing import Any


def current_parts(manifest: dict[str, Any]) -> list[dict[str, Any]]:
    """A part may lack the checksums of its files, and the first manifests had one source and no parts."""
    return [{"files": None, "checksums": {}} | part for part in manifest.get("parts") or [_only_part(manifest)]]


def _only_part(manifest: dict[str, Any]) -> dict[str, Any]:
    """It counted its documents, though not those of the source's own validation split that it passed over."""
    rest: Any = None
    if manifest["max_tokens"] and manifest["train_tokens"] + manifest["val_tokens"] >= manifest["max_tokens"] - 1:
        rest = {"position": None, "pieces": 0, "documents": manifest["documents"] + manifest["empty_documents"]}
    return {"source": manifest["source"], "rest": "unknown" if rest and manifest.get("own_validation_split") else rest}


def current_hub_position(position: dict[str, Any]) -> dict[str, Any]:
    """The first release kept the state of the library's stream, which is then read on as one."""
    return dict(position) if "shard" in position else {"revision": None, "shard": 0, "row": 0, "stream": position}
