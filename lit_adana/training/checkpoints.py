"""The checkpoint format: one file from a whole model, a folder from a sharded one.

Both hold the same dictionary of tensors and plain data. In a folder it is `meta.pt`, and each
sharded tensor is replaced by a reference into the files beside it. Either kind loads into either
kind of model.
"""

import pickle
import shutil
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from lit_adana.errors import InputError
from lit_adana.models import Architecture, Transformer
from lit_adana.optim import shards
from lit_adana.storage import check_version, stamped, sync
from lit_adana.training import sharded_files

_META = "meta.pt"
_REFERENCE = "sharded_tensor"


class DamagedError(InputError):
    """The checkpoint is not whole."""


def checkpoint_path(run_dir: Path, step: int) -> Path:
    return run_dir / "checkpoints" / f"step-{step:08d}.ckpt"


def list_checkpoints(run_dir: Path) -> list[Path]:
    """Oldest first."""
    return sorted((run_dir / "checkpoints").glob("step-[0-9]*.ckpt"))


def remove(path: Path) -> None:
    if path.is_dir():
        doomed = path.with_name(f".{path.name}.removed")  # so that a kill leaves no half checkpoint
        shutil.rmtree(doomed, ignore_errors=True)
        shutil.rmtree(path.replace(doomed))
    else:
        path.unlink(missing_ok=True)


def named_optimizer_state(optimizer: Optimizer, model: Transformer) -> dict[str, Any]:
    """`state_dict`, with the parameters' names in place of their numbers."""
    saved, names = optimizer.state_dict(), _names_in_order(optimizer, model)
    groups = [group | {"params": [names[index] for index in group["params"]]} for group in saved["param_groups"]]
    state = {names[key] if isinstance(key, int) else key: value for key, value in saved["state"].items()}
    return saved | {"state": state, "param_groups": groups}


def _names_in_order(optimizer: Optimizer, model: Transformer) -> list[str]:
    name_of = {param: name for name, param in model.named_parameters()}
    return [name_of[param] for group in optimizer.param_groups for param in group["params"]]


def save(path: Path, content: dict[str, Any], on_rank_zero: Callable[[Callable[[], None]], None]) -> None:
    """Write beside `path`, then rename. `on_rank_zero` runs a task there, and shares its failure."""
    sharded: dict[str, Tensor] = {}

    def extract(value: Any, key: str) -> Any:
        if not shards.is_sharded(value):
            return value
        sharded[key] = value
        return {_REFERENCE: key}

    content = _mapped(stamped("checkpoint", content), extract)
    partial = path.with_name(f".{path.name}.partial")

    def clear() -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        for leftover in path.parent.glob(".step-*"):
            remove(leftover)

    def finish() -> None:
        file = partial / _META if sharded else partial
        sizes = {part.name: part.stat().st_size for part in partial.iterdir()} if sharded else {}
        try:
            torch.save(content | {"files": sizes}, file)
            sync(file)
            _load(file)  # a plugin's state may hold objects that could never be read back
        except BaseException:
            remove(partial)
            raise
        remove(path)
        partial.replace(path)
        sync(path.parent)

    on_rank_zero(clear)
    if sharded:
        sharded_files.write(partial, sharded)
    on_rank_zero(finish)


def _mapped(value: Any, change: Callable[[Any, str], Any], key: str = "") -> Any:
    if isinstance(value, dict) and _REFERENCE not in value:
        return {name: _mapped(item, change, f"{key}/{name}") for name, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_mapped(item, change, f"{key}/{index}") for index, item in enumerate(value))
    return change(value, key)


def _load(file: Path) -> Any:
    try:
        return torch.load(file, map_location="cpu", weights_only=True, mmap=True)
    except pickle.UnpicklingError as error:
        raise InputError(f"{file} holds objects other than tensors and plain data, which are never loaded.") from error


class Checkpoint:
    """A checkpoint on disk. `verify` also reads the main file through, against its checksums."""

    def __init__(self, path: Path, *, verify: bool = True) -> None:
        if not path.exists():
            raise InputError(f"There is no checkpoint {path}.")
        self.path = path
        file = path / _META if path.is_dir() else path
        try:
            with zipfile.ZipFile(file) as archive:
                if verify and archive.testzip():
                    raise zipfile.BadZipFile("a checksum does not match")
        except (zipfile.BadZipFile, FileNotFoundError) as error:
            raise DamagedError(f"{path} is not a whole checkpoint ({error}).") from error
        self.content: dict[str, Any] = _load(file)
        check_version("checkpoint", self.content, path)
        for name, size in self.content["files"].items():
            if not (path / name).is_file() or (path / name).stat().st_size != size:
                raise DamagedError(f"{path} is not a whole checkpoint ({name} is missing or cut short).")

    @property
    def shape(self) -> Architecture:
        return Architecture(**self.content["architecture"])

    @torch.no_grad()
    def load_weights(self, model: Transformer) -> None:
        saved, targets = self.content["state_dict"], {}
        for name, param in model.named_parameters():
            if isinstance(saved[name], Tensor):
                param.copy_(shards.laid_out_like(saved[name], param))
            else:
                targets[saved[name][_REFERENCE]] = param.detach()
        sharded_files.read_into(self.path, targets)

    def load_optimizer(self, optimizer: Optimizer, model: Transformer) -> None:
        """Builds the state from what was saved. torch's own helper would take a dummy step to make it."""
        saved, params = self.content["optimizer"], dict(model.named_parameters())
        stored = sharded_files.describe(self.path) if self.path.is_dir() else {}
        targets: dict[str, Tensor] = {}

        def place(value: Any, key: str) -> Any:
            param = params.get(key.split("/")[1])
            if isinstance(value, dict):
                like = stored[value[_REFERENCE]]
                if param is not None and like.shape == param.shape:
                    return targets.setdefault(value[_REFERENCE], torch.empty_like(param, dtype=like.dtype))
                return targets.setdefault(value[_REFERENCE], torch.empty_like(like, device="cpu"))
            if not isinstance(value, Tensor):
                return value
            alike = param is not None and value.shape == param.shape
            return (shards.laid_out_like(value, param) if alike else value).clone()  # off the file's map

        state = _mapped(saved["state"], place)
        sharded_files.read_into(self.path, targets)
        number = {name: index for index, name in enumerate(_names_in_order(optimizer, model))}
        groups = [group | {"params": [number[name] for name in group["params"]]} for group in saved["param_groups"]]
        for group, current in zip(groups, optimizer.param_groups, strict=True):
            group.update({name: current[name] for name in ("fused", "foreach") if name in current})
        numbered = {number.get(name, name): value for name, value in state.items()}
        optimizer.load_state_dict(saved | {"state": numbered, "param_groups": groups})


def find_checkpoint(path: Path) -> Path:
    """`path` itself or, for a run folder, its newest checkpoint."""
    if not path.is_dir() or path.suffix == ".ckpt" or (path / _META).exists():
        return path
    if found := list_checkpoints(path):
        return found[-1]
    raise InputError(f"{path} has no checkpoint. Give a run folder, or one of its checkpoints/step-*.ckpt.")


def load_model(path: str | Path, device: str | torch.device = "cpu") -> Transformer:
    """The trained model in a checkpoint of either kind, or in a run folder's newest one."""
    checkpoint = Checkpoint(find_checkpoint(Path(path)))
    with torch.device("meta"):
        model = Transformer(checkpoint.shape)
    model.to(getattr(torch, checkpoint.content["dtype"])).to_empty(device=device)
    checkpoint.load_weights(model)
    return model.eval()
