"""Opening a file that may be compressed."""

import bz2
import gzip
import io
import lzma
import zlib
from pathlib import Path
from typing import Any

from lit_adana.errors import import_for

SUFFIXES = (".gz", ".gzip", ".zst", ".zstd", ".bz2", ".xz")
DAMAGE = (EOFError, gzip.BadGzipFile, zlib.error, lzma.LZMAError)


class _ZstdReader(io.RawIOBase):
    """zstandard's own reader takes a file that was cut short for a complete one."""

    def __init__(self, path: Path) -> None:
        self._file = path.open("rb")
        self._zstandard = import_for(f"Reading {path}", "zstandard")
        self._frame: Any = None
        self._pending = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self._pending:
            ended = self._frame is None or self._frame.eof
            # Small reads, since one byte can expand to tens of thousands.
            compressed = (self._frame and ended and self._frame.unused_data) or self._file.read(2048)
            if not compressed:
                if ended:
                    return 0
                raise EOFError("it ends inside a zstd frame")
            if ended:
                self._frame = self._zstandard.ZstdDecompressor(max_window_size=1 << 31).decompressobj()
            try:
                self._pending = memoryview(self._frame.decompress(compressed))
            except self._zstandard.ZstdError as error:
                raise EOFError(str(error)) from error
        size = min(len(buffer), len(self._pending))
        buffer[:size], self._pending = self._pending[:size], self._pending[size:]
        return size

    def close(self) -> None:
        self._file.close()
        super().close()


def open_bytes(path: Path) -> Any:
    """Compression is told by the first bytes: browsers unpack downloads and keep the name."""
    with path.open("rb") as file:
        magic = file.read(10)
    if magic.startswith(b"\x1f\x8b"):
        return gzip.open(path)
    if magic.startswith((b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18")):
        return io.BufferedReader(_ZstdReader(path))
    if magic.startswith(b"BZh") and magic.endswith(b"1AY&SY"):
        return bz2.open(path)
    return lzma.open(path) if magic.startswith(b"\xfd7zXZ") else path.open("rb")
