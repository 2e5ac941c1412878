"""Token files that say little about themselves: Megatron's, and nanoGPT's without a header."""

import struct
from pathlib import Path

import numpy as np

from lit_adana.errors import InputError

_MEGATRON_HEADER = struct.Struct("<9sQBQQ")  # magic, version, type of the ids, sequences, documents
_MEGATRON_TYPES = {1: "u1", 2: "i1", 3: "<i2", 4: "<i4", 5: "<i8", 8: "<u2"}
_LARGEST_HIGH_HALF = 15  # no vocabulary has over 2^20 ids


def megatron_index(path: Path) -> tuple[np.dtype, np.ndarray]:
    """The type of the ids in the .bin file beside `path`, and the length of each of its sequences."""
    with path.open("rb") as file:
        header = file.read(_MEGATRON_HEADER.size)
    magic, version, code, sequences, _ = _MEGATRON_HEADER.unpack(header.ljust(_MEGATRON_HEADER.size, b"\0"))
    if magic != b"MMIDIDX\0\0" or version != 1 or code not in _MEGATRON_TYPES:
        raise InputError(f"{path} is not a Megatron index of token ids (MMIDIDX, version 1). Restore or remove it.")
    if not sequences or path.stat().st_size < _MEGATRON_HEADER.size + 12 * sequences:
        raise InputError(f"{path} is empty or cut short. Copy it again.")
    return np.dtype(_MEGATRON_TYPES[code]), np.memmap(path, "<i4", "r", _MEGATRON_HEADER.size, (sequences,))


def sampled_bytes(path: Path) -> np.ndarray:
    """Stretches from all over the file, each starting at a multiple of eight."""
    size = path.stat().st_size // 8 * 8
    starts = np.unique(np.linspace(0, max(size - 8192, 0), 32).astype(int) // 8 * 8)
    return np.concatenate([np.fromfile(path, "u1", min(8192, size), offset=start) for start in starts])


def bare_dtype(path: Path) -> np.dtype:
    """The width of the ids in a file without a header. In wider ids, the upper halves are all but zero."""
    raw = sampled_bytes(path)
    halves, size = raw.view("<u2"), path.stat().st_size
    if raw[:6].tobytes() == b"\x93NUMPY" or raw[:4].tobytes() == b"PK\x03\x04":
        raise InputError(f"{path} was written by np.save or torch.save. Write the bare ids with ndarray.tofile.")
    is_text = ((raw >= 32) & (raw < 127)) | np.isin(raw, (9, 10, 13))
    if len(np.unique(raw)) > 16 and is_text.mean() > 0.9:
        raise InputError(f"{path} holds text or 8-bit ids, not 16- or 32-bit ones. For text, use `prepare`.")
    low, high = halves[::2], halves[1::2]
    if not low.any() or high.max() > _LARGEST_HIGH_HALF or (high.any() and low.max() < 256):
        return np.dtype("<u2")
    dtype = np.dtype("<i8" if not low[1::2].any() and len(low) > 16 else "<u4")
    if size % dtype.itemsize:
        raise InputError(
            f"{path} seems to hold {8 * dtype.itemsize}-bit ids, but its last is cut short. Copy it again."
        )
    return dtype
