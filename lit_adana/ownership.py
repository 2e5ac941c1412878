"""No command replaces or deletes a file that it did not write. Each first claims its names in its folder."""

import json
from collections.abc import Callable, Iterable
from pathlib import Path

from lit_adana.errors import InputError
from lit_adana.storage import read_json, write_json

LEDGER = ".written.json"


def claim(
    folder: Path, command: str, names: Iterable[str], is_earlier_output: Callable[[], bool], stale: Iterable[str] = ()
) -> None:
    """Refuse if a file or a folder of one of these names is there, and `command` did not write it.

    Of the `stale` files, those that it did write are deleted, since they would pass for its new output.

    A folder may have no ledger, as a copy without its hidden files has none. For such a one,
    `is_earlier_output` says whether this command has written there before.
    """
    ledger = read_json(folder / LEDGER, "ledger")["written"] if (folder / LEDGER).exists() else {}
    wanted, unwanted, own = set(names), set(stale), set(ledger.get(command, ()))
    if command not in ledger and is_earlier_output():
        own = wanted | unwanted
    if foreign := [str(folder / name) for name in sorted(wanted - own) if _is_taken(folder / name)]:
        raise InputError(
            f"`{command}` would replace {', '.join(foreign)}, which it did not write. "
            "Choose another folder for its output, or move that away."
        )
    for name in own & unwanted:
        (folder / name).unlink(missing_ok=True)
    if (written := sorted((own | wanted) - unwanted)) != ledger.get(command):
        folder.mkdir(parents=True, exist_ok=True)
        write_json(folder / LEDGER, "ledger", {"written": ledger | {command: written}})


def is_stamped(path: Path) -> bool:
    """Whether it is one of this package's JSON files."""
    try:
        return "format_version" in json.loads(path.read_bytes())
    except (OSError, ValueError, TypeError):
        return False


def _is_taken(path: Path) -> bool:
    return any(path.iterdir()) if path.is_dir() else path.exists() or path.is_symlink()
