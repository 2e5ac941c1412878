"""Token files of other tools: Megatron, NumPy, litdata and datatrove, and the bare ids of nanoGPT and Dolma."""

import json
import math
import pickle
import re
import struct
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from lit_adana.errors import InputError

_MEGATRON_HEADER = struct.Struct("<9sQBQQ")  # magic, version, type of the ids, sequences, documents
_MEGATRON_TYPES = {1: "u1", 2: "i1", 3: "<i2", 4: "<i4", 5: "<i8", 8: "<u2"}
ASK_WIDTH = "say how many bits each has with data.id_bits"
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


def is_npy(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(6) == b"\x93NUMPY"


def npy_layout(path: Path) -> tuple[np.dtype, int, int]:
    """The type of the ids, their offset and their count. Rows follow each other, as one stream."""
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except ValueError as error:
        raise InputError(f"{path} is cut short, or holds objects in place of token ids ({error}).") from None
    if array.dtype.kind not in "iu" or array.ndim not in (1, 2) or not array.flags.c_contiguous:
        raise InputError(
            f"{path} holds {array.dtype} of shape {array.shape}. Token ids must be integers, flat or in rows, and "
            "not stored by columns."
        )
    return array.dtype, array.offset, math.prod(array.shape)


def is_datatrove(path: Path) -> bool:
    return path.suffix == ".ds" and any(Path(f"{path}.{kind}").exists() for kind in ("index", "metadata"))


def datatrove_layout(path: Path) -> tuple[np.dtype, int, np.ndarray | None]:
    """The type of the ids, their count, and the documents' lengths. The index has where each ends, in ids."""
    index, metadata, loss = (Path(f"{path}.{kind}") for kind in ("index", "metadata", "loss"))
    if loss.exists() and not sampled_bytes(loss).all():
        raise InputError(f"{loss} keeps some of datatrove's tokens out of the loss, which `fit` cannot do. Remove it.")
    ends = np.fromfile(index, "<u8") if index.exists() else np.empty(0)
    noted = re.match(rb"(?:.*\|([24]))?.*\s(\d+)\s", metadata.read_bytes()) if metadata.exists() else None
    count = int(ends[-1]) if len(ends) else int(noted[2]) if noted else 0
    width = int(noted[1]) if noted and noted[1] else path.stat().st_size // max(count, 1)
    if not count or width not in (2, 4):
        raise InputError(f"{path} does not fit datatrove's .index and .metadata beside it. Copy all three again.")
    return np.dtype(f"<u{width}"), count, np.diff(ends.astype(np.int64), prepend=0) if len(ends) else None


def is_litdata(folder: Path) -> bool:
    return bool(_litdata_index(folder))


def _litdata_index(folder: Path) -> dict[str, Any]:
    file = folder / "index.json"
    return _read_index(file, file.stat().st_mtime_ns) if file.exists() else {}


@lru_cache(maxsize=4)  # it is asked for once for each chunk
def _read_index(file: Path, _: int) -> dict[str, Any]:
    with suppress(ValueError, KeyError, TypeError):
        index = json.loads(file.read_bytes())
        return {"config": index["config"], "chunks": {chunk["filename"]: chunk for chunk in index["chunks"]}}
    if any(file.parent.glob("chunk-*")):  # or it is some other program's
        raise InputError(f"{file} is damaged, so litdata's chunks beside it cannot be read. Copy it again.")
    return {}


def litdata_chunks(folder: Path) -> list[Path]:
    return [folder / Path(name).name for name in _litdata_index(folder).get("chunks", ())]


def litdata_layout(path: Path) -> tuple[np.dtype, int, int]:
    """A chunk has a count of items, their offsets, and then their ids. `dim` in the index counts those."""
    index = _litdata_index(path.parent)
    chunk, formats = index["chunks"].get(path.name, {}), index["config"].get("data_format") or []
    offset, count = 4 * (chunk.get("chunk_size", 0) + 2), chunk.get("dim")
    size = (chunk.get("chunk_bytes", 0) - offset) / count if count else 0
    is_plain = len(formats) == 1 and formats[0].startswith("no_header_") and not index["config"].get("compression")
    if not is_plain or size not in (1, 2, 4, 8):
        raise InputError(
            f"{path} is a litdata chunk, but not of plain token ids, as item_loader=TokensLoader() writes them. "
            "To convert it, read it with litdata.StreamingDataset, and np.save the ids as train.npy and val.npy."
        )
    return np.dtype(f"<u{size:.0f}" if size < 4 else f"<i{size:.0f}"), offset, count


class _Inert(dict):
    """Stands in for every class and function that a pickle names, so that none of them is run."""

    def __init__(self, *_: Any, **__: Any) -> None:
        pass

    __setstate__ = append = extend = __init__


class _DataUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> type:
        return _Inert


def nanogpt_vocabulary(path: Path) -> int:
    with suppress(Exception), path.open("rb") as file:  # a damaged pickle can raise anything
        if type(size := _DataUnpickler(file).load()["vocab_size"]) is int and size > 0:
            return size
    raise InputError(f"{path} is no dictionary with a vocab_size as a plain number. Correct or remove it.")


def bare_dtype(path: Path, id_bits: int | None = None) -> np.dtype:
    """The width of the ids in a file without a header. In wider ids, the upper halves are all but zero."""
    if id_bits:
        return np.dtype(f"<u{id_bits // 8}" if id_bits < 64 else "<i8")
    raw = sampled_bytes(path)
    halves, size = raw.view("<u2"), path.stat().st_size
    if raw[:6].tobytes() == b"\x93NUMPY" or raw[:4].tobytes() == b"PK\x03\x04":
        raise InputError(f"{path} was written by np.save or torch.save. Write the bare ids with ndarray.tofile.")
    is_text = ((raw >= 32) & (raw < 127)) | np.isin(raw, (9, 10, 13))
    # The two bytes of a 16-bit id differ in their spread, unless the vocabulary is all of 65,536.
    even, odd = (np.bincount(raw[start::2], minlength=256) / max(len(raw) // 2, 1) for start in (0, 1))
    are_alike = len(raw) > 2000 and np.abs(even - odd).sum() < 0.3 and even[0] < 0.4 and (even > 0).sum() < 200
    if are_alike or (len(np.unique(raw)) > 16 and is_text.mean() > 0.9):
        raise InputError(f"{path} seems to hold text or 8-bit ids. For text, use `prepare`. For ids, {ASK_WIDTH}.")
    low, high = halves[::2], halves[1::2]
    could_be_wide = low.any() and high.max() <= _LARGEST_HIGH_HALF
    could_be_narrow = len(low) < 16 or (high.any() and low.max() < 256)
    if path.suffix.lower() == ".npy" and could_be_wide and could_be_narrow:
        raise InputError(f"{path} could hold ids of 16 or of 32 bits. Please {ASK_WIDTH}.")
    if not low.any() or high.max() > _LARGEST_HIGH_HALF or (high.any() and low.max() < 256):
        return np.dtype("<u2")
    dtype = np.dtype("<i8" if not low[1::2].any() and len(low) > 16 else "<u4")
    if size % dtype.itemsize:
        raise InputError(f"{path} seems to hold {8 * dtype.itemsize}-bit ids, the last cut short. Copy it again.")
    return dtype
