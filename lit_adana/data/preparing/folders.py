"""Which files of a folder are the corpus, and which split each belongs to."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from lit_adana.data.preparing.names import (
    COLUMNAR,
    DESCRIPTION,
    METADATA,
    SPLITS,
    TABLES,
    evident_split,
    format_of,
    is_hidden,
)
from lit_adana.errors import InputError
from lit_adana.grouping import grouped
from lit_adana.storage import read_json

_NOTES_AND_SCRIPTS = (".md", ".py", ".sh", ".yaml", ".yml", ".toml", ".log")


class Listed(NamedTuple):
    path: Path
    split: str | None = None  # "train" or "val" if the data set has both; None lets each document draw


def walk(folder: Path, visited: set[Path], hidden: set[Path]) -> Iterator[Path]:
    """Visible files, in an order that no file system or locale changes. The others are added to `hidden`."""
    visited.add(folder.resolve())
    for path in sorted(folder.iterdir(), key=lambda path: path.name):
        if is_hidden(path.name):
            hidden.add(path)
        elif path.is_dir():
            if path.resolve() not in visited:
                yield from walk(path, visited, hidden)
        elif path.is_file() or not path.exists():  # a broken link must fail, not vanish
            yield path


def corpus_files(folder: Path, files: list[Path], split: str, *, every_name: bool) -> list[Listed]:
    """Of `files` in `folder`. With `every_name`, the user has chosen them by a pattern, and a README may be meant."""
    if (folder / "state.json").exists() and not every_name and (saved := _saved_files(folder)):
        return [Listed(path) for path in saved]
    if (folder / "dataset_dict.json").exists() and not every_name:
        names = _json_entry(folder / "dataset_dict.json", "splits")
        return _with_splits({name: _saved_files(folder / name) for name in names}, split, folder)

    data = [path for path in files if not METADATA.fullmatch(path.name.lower())] or files
    beside_tables = {path.parent for path in data if format_of(path) in TABLES}
    if (beside_tables or not every_name) and any(not DESCRIPTION.fullmatch(path.name.lower()) for path in data):
        described = {folder, *beside_tables}
        data = [path for path in data if not (path.parent in described and DESCRIPTION.fullmatch(path.name.lower()))]
    beside_columns = {path.parent for path in data if format_of(path) in COLUMNAR}
    data = [path for path in data if not (path.parent in beside_columns and format_of(path) in _NOTES_AND_SCRIPTS)]

    by_split: dict[str | None, list[Path]] = {}
    for path in data:
        words = re.findall("[a-z]+", str(path.relative_to(folder)).lower())
        name = next((word for word in words if word in SPLITS or word == split), None)
        by_split.setdefault(name if format_of(path) in (*TABLES, ".txt") else None, []).append(path)
    if None in by_split or not any(name == split or SPLITS.get(name or "") == "train" for name in by_split):
        return _without_held_out(data, split, folder)
    return _with_splits({name: paths for name, paths in by_split.items() if name}, split, folder)


def _without_held_out(data: list[Path], split: str, folder: Path) -> list[Listed]:
    """Where only some files name a split. A folder of books or of code is taken whole, whatever its titles."""
    by_split = grouped(data, lambda path: evident_split(path.relative_to(folder)))
    unnamed = by_split.pop(None, [])
    named = {name: paths for name, paths in by_split.items() if name}
    held_out = [path for name in named if SPLITS[name] != "train" for path in named[name]]
    formats = {format_of(path) for paths in named.values() for path in paths}
    alike = [path for path in unnamed if format_of(path) in formats]
    if held_out and any(SPLITS[name] == "train" for name in named):
        if alike:
            raise InputError(
                f"{alike[0]} names no split, and {held_out[0]} is held out. Remove it or put train in its name, or "
                "give the files and folders to train on as the sources."
            )
        return _with_splits(named, split, folder)
    # With no file called train, the rest is the training text if it is mostly of the held-out files' kind.
    is_data_set = any(path.parent == folder or format_of(path) in TABLES for path in held_out)
    if is_data_set and 2 * _size(alike) > _size(unnamed):
        return _with_splits(named | {"train": alike}, split, folder)
    return [Listed(path) for path in data]


def _size(files: list[Path]) -> int:
    return sum(file.stat().st_size for file in files)


def _with_splits(by_name: dict[str, list[Path]], split: str, folder: Path) -> list[Listed]:
    def files_of(kind: str) -> list[Path]:
        return by_name.get(kind) or [path for name in by_name if SPLITS.get(name) == kind for path in by_name[name]]

    if not (chosen := files_of(split) or files_of(SPLITS.get(split, split))):
        raise InputError(f"{folder} has the splits {', '.join(by_name)}, and no {split!r}. Choose one with --split.")
    validation = files_of("val") if split == "train" else []
    rest = [Listed(path, "train" if validation else None) for path in chosen]
    return [Listed(path, "val") for path in validation] + rest


def _saved_files(folder: Path) -> list[Path]:
    """As `save_to_disk` lists them. Other Arrow files beside them are caches of the same rows."""
    if not (folder / "state.json").exists():
        raise InputError(f"{folder} has no state.json, so the saved data set is not whole. Copy or save it again.")
    return [folder / Path(entry["filename"]).name for entry in _json_entry(folder / "state.json", "_data_files")]


def _json_entry(path: Path, key: str) -> list[Any]:
    content = read_json(path, None)
    return content.get(key, []) if isinstance(content, dict) else []
