"""Opening a file that is compressed if its name says so."""

import lzma
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lit_adana.errors import InputError, import_for

# Unlike the zstandard package, on which fsspec may fall back, these notice a file that was cut short.
_ZSTD = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
_MODULES = {".gz": "gzip", ".gzip": "gzip", ".tgz": "gzip", ".zst": _ZSTD, ".zstd": _ZSTD, ".bz2": "bz2", ".xz": "lzma"}
SUFFIXES = _MODULES.keys() - {".tgz"}  # which is also the format


@contextmanager
def open_bytes(path: Path) -> Iterator[Any]:
    module = import_for(f"Reading {path}", _MODULES.get(path.suffix.lower(), "io"))
    # The window that `zstd --long` needs.
    limit = {"options": {module.DecompressionParameter.window_log_max: 31}} if module.__name__ == _ZSTD else {}
    with module.open(path, "rb", **limit) as file:
        try:
            yield file
        except (EOFError, OSError, zlib.error, lzma.LZMAError, getattr(module, "ZstdError", OSError)) as error:
            raise InputError(
                f"{path} is damaged or cut short ({error}). Fetch it again or, if it was unpacked, correct its name."
            ) from error
