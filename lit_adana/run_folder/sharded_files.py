"""The tensors of a sharded checkpoint, in torch's distributed format, read without running any code."""

import io
import pickle
import warnings
import zipfile
from pathlib import Path
from typing import Any

import torch
import torch.distributed.checkpoint as dcp
from torch import Tensor

from lit_adana.errors import InputError

_METADATA = ".metadata"
# Tensors only: torch would unpickle an entry of bytes without restriction.
_METADATA_CLASSES = {
    "torch.distributed.checkpoint.metadata": {
        *("Metadata", "MetadataIndex", "StorageMeta", "_MEM_FORMAT_ENCODING"),
        *("TensorStorageMetadata", "ChunkStorageMetadata", "TensorProperties"),
    },
    "torch.distributed.checkpoint.filesystem": {"_StorageInfo"},
    "torch.serialization": {"_get_layout"},
    "torch": {"Size", *(name for name, value in vars(torch).items() if isinstance(value, torch.dtype))},
    "pathlib": {"PosixPath"},
    "pathlib._local": {"PosixPath"},
}


class _MetadataUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if name not in _METADATA_CLASSES.get(module, ()):
            raise pickle.UnpicklingError(f"{module}.{name} has no place in a checkpoint's metadata")
        return super().find_class(module, name)


class _Reader(dcp.FileSystemReader):
    def read_metadata(self, *args: Any, **kwargs: Any) -> Any:
        path = Path(self.path) / _METADATA
        with path.open("rb") as file:
            try:
                return _MetadataUnpickler(file).load()
            except (pickle.UnpicklingError, EOFError) as error:
                raise InputError(f"{path} cannot be read: {error}.") from error


def background_group() -> Any:
    """The writing threads talk over a group of their own, on the host, while the ranks go on training."""
    try:
        return torch.distributed.new_group(backend="gloo" if torch.distributed.get_backend() == "nccl" else None)
    except RuntimeError as error:
        raise InputError(
            f"The ranks cannot reach each other over gloo, which sharded checkpoints need ({error}). "
            "Set GLOO_SOCKET_IFNAME to the network interface that joins the nodes."
        ) from error


def start_writing(folder: Path, tensors: dict[str, Tensor], group: Any) -> Any:
    """Every rank calls this. It returns once the tensors are copied to host memory."""
    return dcp.async_save(tensors, storage_writer=dcp.FileSystemWriter(folder), process_group=group)


def finish_writing(started: Any) -> None:
    """Every rank sees the error of any."""
    try:
        started.result()
    except dcp.CheckpointException as error:
        raise OSError("; ".join(str(cause) for cause, _ in error.failures.values())) from None


def verify(folder: Path) -> None:
    """Each piece is a zip archive of its own, with checksums. Raises BadZipFile."""
    try:
        pieces = _Reader(folder).read_metadata().storage_data.values()
    except (InputError, UnicodeDecodeError, AttributeError, TypeError) as error:
        raise zipfile.BadZipFile(str(error)) from error
    for piece in pieces:
        with (folder / Path(piece.relative_path).name).open("rb") as file:
            file.seek(piece.offset)
            with zipfile.ZipFile(io.BytesIO(file.read(piece.length))) as archive:
                if archive.testzip():
                    raise zipfile.BadZipFile(f"a checksum in {piece.relative_path} does not match")


def describe(folder: Path) -> dict[str, Tensor]:
    """Each stored tensor, on the meta device."""
    entries = _Reader(folder).read_metadata().state_dict_metadata
    return {key: torch.empty(e.size, dtype=e.properties.dtype, device="meta") for key, e in entries.items()}


def read_into(folder: Path, targets: dict[str, Tensor]) -> None:
    """Fill `targets`, whole or sharded in any way. Each rank reads its own part."""
    if not targets:
        return
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "torch.distributed is")
        try:
            dcp.load(targets, storage_reader=_Reader(folder), no_dist=True)
        except dcp.CheckpointException as error:
            cause = "; ".join(str(cause) for cause, _ in error.failures.values())
            raise InputError(f"{folder} cannot be read: {cause}") from None
