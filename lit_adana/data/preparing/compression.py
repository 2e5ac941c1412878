"""Opening a file that may be compressed."""

import bz2
import gzip
import lzma
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from lit_adana.errors import InputError, import_for

SUFFIXES = (".gz", ".gzip", ".zst", ".zstd", ".bz2", ".xz")

# Unlike the zstandard package, these notice a file that was cut short.
_ZSTD = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"


@contextmanager
def open_bytes(path: Path) -> Iterator[Any]:
    """Compression is told by the first bytes: browsers unpack downloads and keep the name."""
    with path.open("rb") as file:
        magic = file.read(10)
    opener: Any = open
    damage = [EOFError, OSError, zlib.error, lzma.LZMAError]
    if magic.startswith(b"\x1f\x8b"):
        opener = gzip.open
    elif magic.startswith(b"BZh") and magic.endswith(b"1AY&SY"):
        opener = bz2.open
    elif magic.startswith(b"\xfd7zXZ"):
        opener = lzma.open
    elif magic.startswith((b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18")):
        zstd = import_for(f"Reading {path}", _ZSTD)
        opener = partial(zstd.open, options={zstd.DecompressionParameter.window_log_max: 31})  # as `zstd --long` needs
        damage.append(zstd.ZstdError)
    try:
        with opener(path, "rb") as file:
            yield file
    except tuple(damage) as error:
        raise InputError(f"{path} is damaged or cut short ({error}). Fetch it again.") from error
