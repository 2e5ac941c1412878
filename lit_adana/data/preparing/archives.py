"""The documents in a tar archive, as OpenWebText comes: of texts, of tables, or of further archives."""

import shutil
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import TypeVar

from lit_adana.data.preparing import compression
from lit_adana.data.preparing.names import DESCRIPTION, METADATA, SPLITS, evident_split, is_hidden
from lit_adana.errors import InputError

Piece = TypeVar("Piece")

_DEEPEST = 4  # archives inside each other
_MAGIC_AT = 257


def is_tar(head: bytes) -> bool:
    return head[_MAGIC_AT : _MAGIC_AT + 8] in (b"ustar\x0000", b"ustar  \0")


def read_archive(path: Path, read: Callable[[Path], Iterator[Piece]], depth: int) -> Iterator[Piece]:
    """`read` gives the documents of a file. Each member is one in turn, so that it is read like any other."""
    if depth >= _DEEPEST:
        raise InputError(f"{path} lies inside {_DEEPEST} archives, which is the limit. Unpack them.")
    with compression.open_bytes(path) as raw, tempfile.TemporaryDirectory() as scratch:
        try:
            with tarfile.open(fileobj=raw, mode="r|") as archive:
                while member := archive.next():
                    archive.members.clear()  # type: ignore[attr-defined]  # or it would keep every header
                    name, content = PurePosixPath(member.name), member.isfile() and archive.extractfile(member)
                    if not (content and _is_data(name, path)):
                        continue
                    with (copy := Path(scratch, name.name)).open("wb") as file:
                        shutil.copyfileobj(content, file)
                    try:
                        yield from read(copy)
                    except InputError as error:
                        raise InputError(str(error).replace(str(copy), f"{path}/{name}")) from None
                    copy.unlink()
                _check_end(archive)
        except tarfile.TarError as error:
            raise InputError(f"The tar archive {path} is damaged or cut short ({error}). Fetch it again.") from error


def _is_data(name: PurePosixPath, archive: Path) -> bool:
    lower = name.name.lower()
    if any(map(is_hidden, name.parts)) or METADATA.fullmatch(lower) or DESCRIPTION.fullmatch(lower):
        return False
    split = SPLITS.get(evident_split(name) or "train")
    if split not in ("train", SPLITS.get(evident_split(PurePosixPath(archive.name)) or "")):
        raise InputError(
            f"The tar archive {archive} holds {name}, which by its name is held out. "
            "Unpack it and give the folder, so that its splits stay apart."
        )
    return True


def _check_end(archive: tarfile.TarFile) -> None:
    """tarfile takes a missing or damaged header for the end, which in a whole archive is a second block of zeros."""
    if archive.fileobj.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
        raise tarfile.ReadError("it has no end mark")
