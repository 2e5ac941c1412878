"""The manifest's `parts`, which say what each source has given to a corpus, so that none of it is read twice.

A part has its `source`, and the `rest` at which a limit on the tokens stopped it. Of each file that was reached it has
two hashes: one of its size and its ends in `files`, which finds it quickly, and one of its content in `checksums`.
Both are kept under a hash of where it lay.
"""

import hashlib
import os
from collections import defaultdict
from pathlib import Path
from typing import Any

from lit_adana.data.preparing.folders import Listed
from lit_adana.data.preparing.names import TABLES, format_of
from lit_adana.data.preparing.sources import Files, Source
from lit_adana.errors import InputError

Part = dict[str, Any]

_END_BYTES, _BLOCK = 1 << 16, 1 << 20


def part_of(source: Source, rest: dict[str, Any] | None, tokens: int) -> Part:
    part = {"source": source.identity, "rest": rest, "files": None}
    if not isinstance(source, Files):
        return part
    # A few tokens from a huge file must not cost a pass over all of it.
    limit = 2**30 + 64 * tokens if rest else None
    paths = {_place(path): path for path, _ in source.files[: source.position()["file"] + 1]}
    checksums = {place: _checksum(path, limit) for place, path in paths.items()}
    files = {place: _ends(path) for place, path in paths.items()}
    return part | {"files": files, "checksums": checksums, "checked_bytes": limit}


def part_to_continue(source: Source, parts: list[Part], folder: Path) -> Part | None:
    """The one that this source goes on with, if any. `Files` is left with that part's files, and then the new ones."""
    continued, begun = None, []
    by_hash = defaultdict(list)  # so that each part looks at its own files, and not at all of the source's
    for file in source.files if isinstance(source, Files) else ():
        by_hash[_place(file.path)].append(file)
        by_hash[_ends(file.path)].append(file)
    for part in parts:
        if isinstance(source, Files) and part["files"] is not None:
            found = _files_of(part, source, by_hash)
            if found and part["rest"]:
                if continued or len(found) < len(part["files"]):
                    raise InputError(
                        f"--max_tokens cut {part['source']['name']} off. To go on with it, give all of its files, "
                        "and none of another source that was cut off."
                    )
                continued, begun = part, [found[place] for place in part["files"]]
            else:
                source.left_out["are in the corpus already"].update(path for path, _ in found.values())
        elif part["source"] == source.identity:
            return part
        elif set(part["source"]["name"].split()) & set(source.identity["name"].split()) and all(
            part["source"].get(name) == source.identity.get(name) for name in ("subset", "split")
        ):
            raise InputError(f"{folder} may hold some of {source.identity['name']} already. Give the new files alone.")
    if isinstance(source, Files):
        known = source.left_out["are in the corpus already"] | {path for path, _ in begun}
        source.files = begun + [file for file in source.files if file.path not in known]
    return continued


def _files_of(part: Part, source: Files, by_hash: dict[str, list[Listed]]) -> dict[str, Listed]:
    """Those of the source's files that the part has, wherever they lie now, by where they lay then."""
    checksums = part["checksums"]
    contents = {place: (ends, checksums.get(place)) for place, ends in part["files"].items()}
    place_of = {content: place for place, content in contents.items()}
    found: dict[str, Listed] = {}
    hashes = dict.fromkeys([*part["files"], *part["files"].values()])
    for file in dict.fromkeys(file for each in hashes for file in by_hash[each]):
        content = _ends(file.path), _checksum(file.path, part["checked_bytes"]) if checksums else None
        if contents.get(place := _place(file.path), content) != content:
            raise InputError(
                f"{file.path} is in the corpus, and has changed since. Put the new text in a file of its own."
            )
        if content not in place_of:
            continue
        column = part["source"]["column"]
        if format_of(file.path) in TABLES and column != source.identity["column"]:
            raise InputError(
                f"{file.path} is in the corpus by its column {column!r}. To add another, save it as a file of its own."
            )
        if found.setdefault(place if place in contents else place_of[content], file) != file:  # a copy
            source.left_out["are in the corpus already"].add(file.path)
    return found


def _place(path: Path) -> str:
    return hashlib.sha256(os.fsencode(path.resolve())).hexdigest()[:16]


def _ends(path: Path) -> str:
    size = path.stat().st_size
    with path.open("rb") as file:
        content = file.read(_END_BYTES) + os.pread(file.fileno(), _END_BYTES, max(size - _END_BYTES, 0))
    return hashlib.sha256(content + b"%d" % size).hexdigest()[:16]


def _checksum(path: Path, limit: int | None) -> str:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while (block := file.read(_BLOCK)) and file.tell() <= (limit or file.tell()):
            digest.update(block)
    return digest.hexdigest()[:16]
