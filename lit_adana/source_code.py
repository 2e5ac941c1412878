"""A fingerprint of the user's own code, so that a run made before an edit is not taken for one made after it."""

import ast
import hashlib
import importlib.metadata
import sys
import sysconfig
import threading
from collections.abc import Iterable, Iterator
from functools import cache
from importlib.machinery import PathFinder
from importlib.util import find_spec
from pathlib import Path

Fingerprints = dict[Path, str]

_PACKAGE = Path(__file__).resolve().parent
_RECORDED_ELSEWHERE = ("torch", "lightning", "lit_adana")  # result.json has their versions
_WHOLE_UP_TO = 64 << 20
_ONE_AT_A_TIME = threading.Lock()  # in Python 3.11, neither ast.parse nor invalidate_caches is thread-safe


def of_import_paths(paths: Iterable[str]) -> Fingerprints:
    """For names such as package.module.factory: their files, and the user's files that those import."""
    found: Fingerprints = {}
    for path in paths:
        parts = path.replace(":", ".").split(".")
        if parts[0] in _RECORDED_ELSEWHERE:
            continue
        files = list(_module_files(parts, sys.path)) or _editable(parts)
        found |= of_files(files, sys.path)
        if files and _is_installed(files[0]):
            found[Path(parts[0])] = " ".join(map(importlib.metadata.version, _distributions().get(parts[0], [])))
    return found


def of_module(name: str, roots: list[str]) -> Fingerprints:
    """What `python -m name` runs."""
    return of_files(_module_files([*name.split("."), "__main__"], roots), roots)


def of_files(files: Iterable[Path], roots: list[str]) -> Fingerprints:
    """These files, and those that Python ones among them import from `roots`, unless pip installed them."""
    found: Fingerprints = {}
    pending = [file.resolve() for file in files]
    while pending:
        if (file := pending.pop()) not in found:
            found[file] = fingerprint(file)
            if file.suffix == ".py" and not _is_installed(file):
                pending += [other.resolve() for other in _imported(file, roots) if not _is_installed(other)]
    return found


def combined(fingerprints: Fingerprints) -> str | None:
    """The same wherever the files lie. None without any."""
    return hashlib.sha256(" ".join(sorted(fingerprints.values())).encode()).hexdigest()[:16] if fingerprints else None


def edited(fingerprints: Fingerprints) -> list[Path]:
    return [file for file, before in fingerprints.items() if file.is_absolute() and fingerprint(file) != before]


def fingerprint(file: Path) -> str:
    """Line ends do not count, nor do a Python file's comments and layout. Of a large file, only both ends do."""
    try:
        with file.open("rb") as stream:
            content, size = stream.read(_WHOLE_UP_TO // 2), file.stat().st_size
            stream.seek(max(size - _WHOLE_UP_TO // 2, len(content)))
            content += stream.read() + (str(size).encode() if size > _WHOLE_UP_TO else b"")
    except OSError:
        return "missing"
    tree = _parsed(content) if file.suffix == ".py" else None
    content = ast.unparse(tree).encode() if tree else content.replace(b"\r\n", b"\n")
    return hashlib.sha256(file.name.encode() + b"\0" + content).hexdigest()


def _parsed(source: bytes) -> ast.Module | None:
    try:
        with _ONE_AT_A_TIME:
            return ast.parse(source)
    except (SyntaxError, ValueError):
        return None


def _imported(file: Path, roots: list[str]) -> Iterator[Path]:
    for node in ast.walk(_parsed(file.read_bytes()) or ast.Pass()):
        if isinstance(node, ast.Import | ast.ImportFrom):
            level, package = getattr(node, "level", 0), getattr(node, "module", None)
            where = [str(file.parents[min(level, len(file.parents)) - 1])] if level else roots
            for alias in node.names:
                parts = [*(package.split(".") if package else []), *alias.name.split(".")]
                yield from list(_module_files(parts, where)) or ([] if level else _editable(parts))


def _module_files(parts: list[str], roots: list[str]) -> Iterator[Path]:
    """Of each package and module along the name. Nothing is imported."""
    for part in parts:
        with _ONE_AT_A_TIME:
            PathFinder.invalidate_caches()
        if (spec := PathFinder.find_spec(part, roots)) is None:
            return
        if spec.origin:
            yield Path(spec.origin)
        roots = [str(Path(root, part)) for root in roots if Path(root, part).is_dir()]
        if spec.submodule_search_locations is None:
            return


def _editable(parts: list[str]) -> list[Path]:
    """An editable install is found by a hook of its own, and not along the path."""
    try:
        spec = find_spec(parts[0])
    except (ImportError, ValueError):
        return []
    if not spec or not spec.has_location or not spec.origin:
        return []
    return list(_module_files(parts, [str(Path(spec.origin).parents[bool(spec.submodule_search_locations)])]))


def _is_installed(file: Path) -> bool:
    file = file.resolve()
    is_ours = file.is_relative_to(_PACKAGE) or file.is_relative_to((_PACKAGE / "callbacks").resolve())
    in_library = file.is_relative_to(Path(sysconfig.get_path("stdlib")).resolve())
    return is_ours or in_library or bool({"site-packages", "dist-packages"} & set(file.parts))


_distributions = cache(importlib.metadata.packages_distributions)
