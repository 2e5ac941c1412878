"""The checkpoint format: one file if rank 0 has everything, and otherwise a folder.

Both hold the same dictionary of tensors and plain data. In a folder it is `meta.pt`, and each tensor that is
sharded, or that one rank alone holds, is replaced by a reference into the files beside it. Either kind loads into
either kind of model.
"""

import pickle
import shutil
import zipfile
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from lit_adana.errors import InputError, counted
from lit_adana.migrations.optimizer_states import DROP_IN_KEYS, drop_in_states
from lit_adana.migrations.roles import keep_matrices
from lit_adana.migrations.runs import current_checkpoint
from lit_adana.networks import stored_network
from lit_adana.networks.description import Build, Model, Network
from lit_adana.optim.base import RuleOptimizer
from lit_adana.optim.groups.frozen import rejoin
from lit_adana.optim.groups.roles import NOT_MATRICES
from lit_adana.optim.matrix.sharing import holdings, is_shared_out, share_matrices
from lit_adana.optim.step import shards
from lit_adana.run_folder import sharded_files
from lit_adana.storage import check_version, stamped, sync

_DTYPES = {name: getattr(torch, name) for name in ("float64", "float32", "bfloat16", "float16")}
_META = "meta.pt"
_REFERENCE = "sharded_tensor"
_OPTIMIZER_STATE = "/optimizer/state/"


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


class _Owned(NamedTuple):
    """State that this rank alone holds, and so must write."""

    tensor: Tensor


def named_optimizer_state(optimizer: Optimizer, model: nn.Module) -> dict[str, Any]:
    """`state_dict`, with the parameters' names in place of their numbers."""
    saved, names = optimizer.state_dict(), _names_in_order(optimizer, model)
    groups = [group | {"params": [names[index] for index in group["params"]]} for group in saved["param_groups"]]
    state = {names[key] if isinstance(key, int) else key: value for key, value in saved["state"].items()}
    held = holdings(optimizer) if is_shared_out(optimizer) else {}
    for name, param in model.named_parameters():
        if param in held and name in state:
            state[name] = {k: v if k in held[param].shared else _Owned(v) for k, v in state[name].items()}
    return saved | {"state": state, "param_groups": groups}


def _names_in_order(optimizer: Optimizer, model: nn.Module) -> list[str]:
    name_of = {param: name for name, param in model.named_parameters()}
    return [name_of[param] for group in optimizer.param_groups for param in group["params"]]


def separated(content: dict[str, Any], *, copy: bool) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The main file's content, and the tensors that go into the files beside it. With `copy`, training may go on."""
    sharded: dict[str, Tensor] = {}

    def extract(value: Any, key: str) -> Any:
        if shards.is_sharded(value) or isinstance(value, _Owned):
            sharded[key] = value.tensor if isinstance(value, _Owned) else value
            return {_REFERENCE: key}
        return value.to("cpu", copy=True) if copy and isinstance(value, Tensor) else value

    return _mapped(stamped("checkpoint", content), extract), sharded


def _refer_to_other_ranks(optimizer_state: dict[str, Any], folder: Path) -> None:
    """`separated` saw one rank's state. Add references to what only the others hold, and have written."""
    for key in sharded_files.describe(folder):
        name, _, entry = key.removeprefix(_OPTIMIZER_STATE).rpartition("/")
        if key.startswith(_OPTIMIZER_STATE) and name in optimizer_state:
            optimizer_state[name].setdefault(entry, {_REFERENCE: key})


def partial_path(path: Path) -> Path:
    """A checkpoint is written here, and appears at `path` by a rename."""
    return path.with_name(f".{path.name}.partial")


def clear_partial(path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    for leftover in path.parent.glob(".step-*"):
        remove(leftover)


def complete(path: Path, content: dict[str, Any]) -> None:
    """Write the main file, once any shards are in `partial_path`, and put the checkpoint in its place."""
    partial = partial_path(path)
    file = partial / _META if partial.is_dir() else partial
    sizes = {part.name: part.stat().st_size for part in partial.iterdir()} if partial.is_dir() else {}
    try:
        if partial.is_dir():
            _refer_to_other_ranks(content["optimizer"]["state"], partial)
        torch.save(content | {"files": sizes}, file)
        sync(file)
        _load(file)  # a plugin's state may hold objects that could never be read back
    except BaseException:
        remove(partial)
        raise
    remove(path)
    partial.replace(path)
    sync(path.parent)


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


def _checked_content(path: Path, verify: bool) -> dict[str, Any]:
    file = path / _META if path.is_dir() else path
    with zipfile.ZipFile(file) as archive:
        if verify and archive.testzip():
            raise zipfile.BadZipFile("a checksum does not match")
    content = _load(file)
    check_version("checkpoint", content, path)
    for name, size in content["files"].items():
        if not (path / name).is_file() or (path / name).stat().st_size != size:
            raise zipfile.BadZipFile(f"{name} is missing or cut short")
    if verify and path.is_dir():
        sharded_files.verify(path)
    return current_checkpoint(content)


class Checkpoint:
    """A checkpoint on disk. `verify` also reads it through, against its checksums."""

    def __init__(self, path: Path, *, verify: bool = True, trust_remote_code: bool = False) -> None:
        if not path.exists():
            raise InputError(f"There is no checkpoint {path}.")
        self.path, self._trust_remote_code = path, trust_remote_code
        try:
            self.content = _checked_content(path, verify)
        except (zipfile.BadZipFile, FileNotFoundError) as error:
            earlier = [each for each in list_checkpoints(path.parent.parent) if each.name < path.name]
            remedy = f" The one before it is {earlier[-1]}, and `fit` goes on from there." if earlier else ""
            raise DamagedError(f"{path} is not a whole checkpoint ({error}).{remedy}") from error

    @property
    def run_dir(self) -> Path:
        return self.path.resolve().parent.parent

    @cached_property
    def network(self) -> Network:
        network = stored_network(self.content, self._trust_remote_code)
        self.check_code_of(network)
        return network

    def check_code_of(self, network: Network) -> None:
        """The parameters would load into an edited network as well, and compute something else."""
        trained = self.content["network_code"]
        if trained and network.source_code() and network.code_fingerprint() not in (None, trained):
            raise InputError(
                f"The code of {network.source_code()[0]} has changed since {self.path} was trained. Restore it. To put "
                "these parameters into the new code, start a run with both model.network and model.init_from."
            )

    def model(self, device: str | torch.device) -> Model:
        model = self.network.build(Build(self.content["settings"]["seed"])).to(_DTYPES[self.content["dtype"]])
        self.network.materialize(model, torch.device(device), initialize=False)
        self.load_weights(model)
        for name, state in self.content["ranks"][0]["extra"].items():
            model.get_submodule(name).set_extra_state(state)
        return model.eval()

    def tensor(self, name: str) -> Tensor:
        """One parameter, whole, in host memory."""
        saved = self.content["state_dict"][name]
        if isinstance(saved, Tensor):
            return saved
        whole = torch.empty_like(self._stored[saved[_REFERENCE]], device="cpu")
        sharded_files.read_into(self.path, {saved[_REFERENCE]: whole})
        return whole

    @cached_property
    def _stored(self) -> dict[str, Tensor]:
        return sharded_files.describe(self.path) if self.path.is_dir() else {}

    @torch.no_grad()
    def load_weights(self, model: nn.Module, entry: str = "state_dict", precision: str | None = None) -> None:
        """`precision` is that of the model's run, if it may differ from this one's."""
        saved, targets = self.content[entry], {}
        shapes = {k: (v if isinstance(v, Tensor) else self._stored[v[_REFERENCE]]).shape for k, v in saved.items()}
        check_shapes(shapes, model, self.path)
        for name, param in model.named_parameters():
            if isinstance(saved[name], Tensor):
                param.copy_(shards.laid_out_like(saved[name], param) if shards.is_sharded(param) else saved[name])
            else:
                targets[saved[name][_REFERENCE]] = param.detach()
        sharded_files.read_into(self.path, targets)
        is_other_precision = precision not in (None, self.content["settings"]["precision"])
        load_buffers(model, self.content["buffers"], cast=is_other_precision)

    def load_optimizer(self, optimizer: Optimizer, model: nn.Module, keep: tuple[str, ...] = ()) -> None:
        """All but the options in `keep`. torch's own helper would take a dummy step to make the state."""
        saved, params = self.content["optimizer"], dict(model.named_parameters())
        rejoin(optimizer, params, saved["param_groups"])
        if keep_matrices(saved["param_groups"], optimizer.param_groups, NOT_MATRICES) and is_shared_out(optimizer):
            share_matrices(optimizer)
        held, state = holdings(optimizer), dict(saved["state"])
        targets: dict[str, Tensor] = {}
        for name, entries in saved["state"].items():
            param = params.get(name)
            if param is None or param not in held:
                state[name] = self._placed(entries, param, targets)
                continue
            names = held[param].shared
            shared = {key: value for key, value in entries.items() if key in names or DROP_IN_KEYS.get(key) in names}
            own = {key: value for key, value in entries.items() if key not in shared and held[param].is_owner}
            # A matrix method's own state stays whole, even where it has the shape of a stack of experts.
            state[name] = self._placed(shared, param, targets) | self._placed(own, param, targets, whole=True)
        sharded_files.read_into(self.path, targets)
        number = {name: index for index, name in enumerate(_names_in_order(optimizer, model))}
        groups = [group | {"params": [number[name] for name in group["params"]]} for group in saved["param_groups"]]
        for group, current in zip(groups, optimizer.param_groups, strict=True):
            group.update({name: current[name] for name in ("fused", "foreach", *keep) if name in current})
            for name in set(keep) - current.keys():
                group.pop(name, None)
        if isinstance(optimizer, RuleOptimizer):  # its `load_state_dict` would make a second copy of the state
            optimizer.load_state_dict(saved | {"state": {}, "param_groups": groups})
            state = drop_in_states(state, saved["param_groups"]) if optimizer._rules[0].is_drop_in else state
            optimizer.state.update({params[name]: entry for name, entry in state.items()})
            return
        numbered = {number.get(name, name): value for name, value in state.items()}
        optimizer.load_state_dict(saved | {"state": numbered, "param_groups": groups})

    def _placed(self, entries: Any, param: Tensor | None, targets: dict[str, Tensor], *, whole: bool = False) -> Any:
        """A parameter's state, on its device and sharded like it. What is still to be read goes into `targets`."""

        def place(value: Any, _: str) -> Any:
            if not isinstance(value, dict | Tensor):
                return value
            stored = self._stored[value[_REFERENCE]] if isinstance(value, dict) else value
            alike = param if param is not None and stored.shape == param.shape and not whole else None
            device = param.device if param is not None and stored.ndim else "cpu"
            if isinstance(value, Tensor) and alike is not None and shards.is_sharded(alike):
                return shards.laid_out_like(value, alike).clone()
            if isinstance(value, Tensor):
                return value.to(device, copy=True)  # off the file's map
            if alike is None:
                return targets.setdefault(value[_REFERENCE], torch.empty_like(stored, device=device))
            return targets.setdefault(value[_REFERENCE], torch.empty_like(alike, dtype=stored.dtype))

        return _mapped(entries, place)


def check_shapes(stored: dict[str, torch.Size], model: nn.Module, source: str | Path) -> None:
    """`copy_` would broadcast in silence."""
    wanted = {name: param.shape for name, param in model.named_parameters()}
    faults = [f"{name} is missing" for name in wanted if name not in stored]
    for name, shape in stored.items():
        if name not in wanted:
            faults.append(f"{name} is extra")
        elif shape != wanted[name]:
            faults.append(f"{name} has the shape {tuple(shape)}, not {tuple(wanted[name])}")
    if faults:
        listed = "; ".join(fault.removeprefix("module.") for fault in faults[:12])
        raise InputError(f"{source} holds another model, with {counted(len(faults), 'difference')}: {listed}.")


@torch.no_grad()
def load_buffers(model: nn.Module, buffers: dict[str, Tensor], *, cast: bool) -> None:
    """With `cast`, they come from a run in another precision, and take the one that the model has for them."""
    param = next(model.parameters())
    for name, saved in buffers.items():
        path, _, leaf = name.rpartition(".")
        own = getattr(owner := model.get_submodule(path), leaf, None)
        if cast and saved.is_floating_point():
            saved = saved.to(own.dtype if isinstance(own, Tensor) else param.dtype)
        if isinstance(own, Tensor) and (own.shape, own.dtype) == (saved.shape, saved.dtype):
            own.copy_(saved)
        else:  # a cache that grows, or that is filled on first use
            owner._buffers[leaf] = saved.to(param.device, copy=True)


def find_checkpoint(path: Path) -> Path:
    """`path` itself or, for a run folder, its newest checkpoint."""
    if not path.is_dir() or path.suffix == ".ckpt" or (path / _META).exists():
        return path
    if found := list_checkpoints(path):
        return found[-1]
    raise InputError(f"{path} has no checkpoint. Give a run folder, or one of its checkpoints/step-*.ckpt.")


def load_model(path: str | Path, device: str | torch.device = "cpu", *, trust_remote_code: bool = False) -> Model:
    """The trained model in a checkpoint of either kind, or in a run folder's newest one. It maps token ids to logits.

    Code that the checkpoint names runs only with `trust_remote_code`: a factory of your own, which must be importable
    and unchanged, or a Hub repository's. The module that your factory built is the result's `.module`.
    """
    return Checkpoint(find_checkpoint(Path(path)), trust_remote_code=trust_remote_code).model(device)
