"""A network that transformers builds from a config."""

import copy
import hashlib
import inspect
import itertools
import json
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any, Self

import torch

from lit_adana.errors import InputError, import_for, nearest_hint, unknown
from lit_adana.networks.adapter import Adapter
from lit_adana.networks.description import Trained
from lit_adana.networks.own import OwnNetwork
from lit_adana.text import find_config, read_text

_CONFIG_LIMIT = 16 << 20
# They describe stored parameters or the program that saved them, and not the function.
_IRRELEVANT = ("transformers_version", "_name_or_path", "_commit_hash", "dtype", "torch_dtype", "quantization_config")
# These can name a kernel on the Hub, so they count only where the user sets them.
_KERNELS = ("attn_implementation", "experts_implementation")
_CONTEXTS = ("max_position_embeddings", "max_seq_len")


@dataclass(frozen=True)
class TransformersNetwork(OwnNetwork):
    name: str
    arguments: dict[str, Any]
    seq_len: int
    config: dict[str, Any]  # as it was read, so that a checkpoint needs neither the file nor the Hub
    trust_remote_code: bool = field(default=False, compare=False)

    @classmethod
    def from_source(cls, name: str, fields: dict[str, Any], seq_len: int, trust_remote_code: bool) -> Self:
        read = _read_config(name)
        config = {k: v for k, v in read.items() if k not in _IRRELEVANT and not any(word in k for word in _KERNELS)}
        return cls(name, {}, seq_len, config, trust_remote_code).varied(seq_len, fields)

    def varied(self, seq_len: int, arguments: dict[str, Any]) -> Self:
        network = replace(self, seq_len=seq_len, arguments=self.arguments | arguments)
        if (network.context or seq_len) < seq_len:
            raise InputError(
                f"model.network: {self.name} has a context of {network.context} tokens, and data.seq_len is {seq_len}. "
                f"Lower that, or set --model.network_args.max_position_embeddings {seq_len}."
            )
        return network

    @property
    def context(self) -> int | None:
        config = self._configuration().get_text_config()
        return next((length for key in _CONTEXTS if (length := getattr(config, key, None) or 0) > 0), None)

    def pretrained(self) -> torch.nn.Module:
        """With the parameters that lie beside its config. transformers itself would fill any gap at random."""
        options = {"dtype": torch.float32, "output_loading_info": True, "ignore_mismatched_sizes": True}
        try:
            module, found = _transformers().AutoModelForCausalLM.from_pretrained(
                self._repository, config=self._configuration(), trust_remote_code=self.trust_remote_code, **options
            )
        except Exception as error:  # of the files, the network or the library
            raise InputError(f"The parameters of {self.name} cannot be loaded: {error}") from error
        misshapen = [name for name, *_ in found["mismatched_keys"]]
        names = {"missing": found["missing_keys"], "extra": found["unexpected_keys"], "misshapen": misshapen}
        if faults := [f"{len(own)} {kind}: {', '.join(sorted(own)[:8])}" for kind, own in names.items() if own]:
            raise InputError(f"The parameters of {self.name} do not fit its config. These are {'; '.join(faults)}.")
        return module

    def _config_class(self) -> Any:
        transformers, kind = _transformers(), self.config.get("model_type")
        remote = self.config.get("auto_map", {}).get("AutoConfig")
        if remote and self.trust_remote_code:
            loader = import_for("Remote code", "transformers.dynamic_module_utils")
            return loader.get_class_from_dynamic_module(remote, self._repository)
        if kind in transformers.CONFIG_MAPPING:
            return transformers.CONFIG_MAPPING[kind]
        if remote:
            raise InputError(
                f"{self.name} needs remote code, from its own repository. If you have read that code and trust it, "
                "set model.trust_remote_code for `fit`, or trust_remote_code for `generate`, `export` and `load_model`."
            )
        raise InputError(f"model.network: transformers {transformers.__version__} knows no model_type {kind!r}.")

    @property
    def _repository(self) -> str:
        path = Path(self.name).expanduser()
        return str(path.parent if path.is_file() else path)

    def _configuration(self) -> Any:
        kind, fields = self._config_class(), copy.deepcopy(self.config)
        try:
            known = kind.from_dict(copy.deepcopy(fields)).to_dict() | dict.fromkeys(_KERNELS)
            for key, value in self.arguments.items():
                first, *inner = key.split(".")
                if (first := kind.attribute_map.get(first, first)) not in known | fields:
                    hint = nearest_hint(first, [*known, *kind.attribute_map])
                    raise InputError(f"Unknown field of {self.name}: {first!r}.{hint}")
                fields[first] = _with_entry(fields.get(first, known.get(first)), inner, value)
            _fit_lists_to_depth(fields, known, kind.attribute_map.get("num_hidden_layers", "num_hidden_layers"))
            for name in ("pad_token_id", "bos_token_id", "eos_token_id"):  # of a larger vocabulary than was asked for
                token = (known | fields).get(name)
                if isinstance(token, int) and token >= fields.get("vocab_size", token + 1):
                    fields[name] = None
            return kind.from_dict(fields | {"name_or_path": self._repository})
        except InputError:
            raise
        except Exception as error:  # its validators raise many types
            raise InputError(f"model.network: transformers refuses the config of {self.name}: {error}") from error

    def adapter(self) -> Adapter:
        config = self._configuration()
        try:
            module = _transformers().AutoModelForCausalLM.from_config(
                config, trust_remote_code=self.trust_remote_code, dtype=torch.float32
            )
        except Exception as error:
            cause = str(error).strip().partition("\n")[0]
            raise InputError(
                f"model.network: {self.name} is no causal language model of transformers: {cause}"
            ) from error
        keywords = {"use_cache": False} if "use_cache" in inspect.signature(module.forward).parameters else {}
        return Adapter(module, keywords)

    def settings(self) -> dict[str, Any]:
        digest = hashlib.sha256(json.dumps(self.config, sort_keys=True).encode()).hexdigest()[:16]
        return super().settings() | {"network_config": digest}

    def stored(self) -> dict[str, Any]:
        return {"network": {name: getattr(self, name) for name in ("name", "arguments", "seq_len", "config")}}

    def export(self, trained: Trained, folder: Path, token_ids: dict[str, int]) -> str:
        module: Any = trained.model("cpu").module
        # A model may keep its padding token apart, so that one stays as it was trained.
        module.config.update({name: token for name, token in token_ids.items() if name != "pad_token_id"})
        module.generation_config = _transformers().GenerationConfig()
        module.save_pretrained(folder)
        for file in folder.glob("*.safetensors"):  # which are private, whatever the umask
            file.chmod(folder.stat().st_mode & 0o666)
        return f"`AutoModelForCausalLM` loads it as `{type(module).__name__}`."


def hub_kernels(fields: Any, key: str = "") -> list[str]:
    """The repositories whose code these fields, at any depth, would have transformers fetch and run."""
    if isinstance(fields, dict):
        return [name for inner, value in fields.items() for name in hub_kernels(value, f"{key}.{inner}")]
    is_kernel = isinstance(fields, str) and "/" in fields and any(word in key for word in _KERNELS)
    return [fields] if is_kernel else []


def _transformers() -> Any:
    return import_for("This model.network", "transformers")


def config_file(name: str) -> Path:
    path = Path(name).expanduser()
    if not path.exists() and name.lower().endswith(".json"):
        with suppress(InputError):
            path = find_config(name)  # among the packaged ones
    elif not path.exists():
        path = _downloaded_config(name)
    return path / "config.json" if path.is_dir() else path


def _read_config(name: str) -> dict[str, Any]:
    path = config_file(name)
    try:
        config = json.loads(read_text(path, _CONFIG_LIMIT, remedy="Save it as UTF-8."), object_hook=_special_float)
    except json.JSONDecodeError as error:
        raise InputError(f"model.network: {path} is not valid JSON ({error}).") from None
    if not isinstance(config, dict) or not isinstance(config.get("model_type"), str):
        raise InputError(f"model.network: {path} is no config of transformers, since it has no model_type.")
    return config


def _special_float(entry: dict[str, Any]) -> Any:
    """transformers writes an infinity as {"__float__": "Infinity"}."""
    return float(entry["__float__"]) if entry.keys() == {"__float__"} else entry


@cache
def _downloaded_config(name: str) -> Path:
    from huggingface_hub import hf_hub_download

    try:
        return Path(hf_hub_download(name, "config.json"))
    except Exception as error:  # of the name, the network or the account
        raise InputError(
            f"{name} is no file or folder here, no import path such as module.function, and no model "
            f"that the Hugging Face Hub gives out ({str(error).strip().splitlines()[0]})."
        ) from error


def _with_entry(old: Any, path: list[str], value: Any) -> Any:
    """For a field such as rope_parameters.rope_theta."""
    if not path:
        return value
    if not isinstance(old, dict) or path[0] not in old:
        raise unknown("entry of the config:", path[0], old if isinstance(old, dict) else [])
    return old | {path[0]: _with_entry(old[path[0]], path[1:], value)}


def _fit_lists_to_depth(fields: dict[str, Any], before: dict[str, Any], depth: str) -> None:
    """A config lists the kind of each layer. At another depth, the same pattern is cut short or repeated."""
    for name, kinds in fields.items():
        if name.endswith(("layer_types", "_layers")) and isinstance(kinds, list) and kinds == before.get(name):
            is_by_layer = len(kinds) == before.get(depth) and kinds != list(range(len(kinds)))
            if is_by_layer:
                fields[name] = list(itertools.islice(itertools.cycle(kinds), fields.get(depth, len(kinds))))
