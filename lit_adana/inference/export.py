"""A run to a folder that transformers loads."""

import json
import shutil
import tempfile
from pathlib import Path
from typing import Any

from safetensors import SafetensorError
from safetensors.torch import save_file
from torch import Tensor

import lit_adana
from lit_adana.errors import InputError
from lit_adana.inference.mapping import Tensors, target_of
from lit_adana.inference.trained import Trained, open_trained

_FILE_BYTES = 1 << 30  # only one file's tensors are in memory at a time


def export(run: str | Path, out: str | Path, *, tokenizer: str | None = None) -> None:
    """Write the parameters as safetensors, with a config, the tokenizer and a model card.

    Args:
        run: A run folder, or one of its checkpoints.
        out: The folder to write. It must not exist yet, or be empty.
        tokenizer: The run's tokenizer, for a run that does not record it.
    """
    folder = Path(out).expanduser().resolve()
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{out} already exists. Choose another --out, or delete it.")
    trained = open_trained(run, tokenizer)
    folder.parent.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=f".{folder.name}.", dir=folder.parent))
    try:
        (partial := scratch / "model").mkdir()
        _write(trained, partial)
        partial.replace(folder)
    except SafetensorError as error:
        raise InputError(f"{out} could not be written ({error}). Free some space, and export again.") from error
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _write(trained: Trained, folder: Path) -> None:
    checkpoint, vocabulary = trained
    shape, content, end = checkpoint.shape, checkpoint.content, vocabulary.end_of_text
    target, seq_len = target_of(shape), content["settings"]["seq_len"]
    _write_tensors(target.tensors(shape, lambda name: checkpoint.tensor(f"{name}.weight")), folder)
    ends = {"bos_token_id": end, "eos_token_id": end, "pad_token_id": end}
    _write_json(
        folder / "config.json", target.config | ends | {"max_position_embeddings": seq_len, "dtype": content["dtype"]}
    )
    # The rows that round the vocabulary up stand for no text.
    padding = {"suppress_tokens": list(range(vocabulary.vocab_size, shape.vocab_size))}
    _write_json(folder / "generation_config.json", ends | (padding if padding["suppress_tokens"] else {}))
    vocabulary.save(folder, model_max_length=seq_len)
    (folder / "README.md").write_text(_model_card(content, target.config["architectures"][0]), encoding="utf-8")


def _write_tensors(tensors: Tensors, folder: Path) -> None:
    files: list[list[str]] = []
    held: dict[str, Tensor] = {}

    def write_held() -> None:
        save_file(held, folder / f"{len(files)}.safetensors", {"format": "pt"})
        files.append(list(held))
        held.clear()

    size = 0
    for name, tensor in tensors:
        if held and sum(each.nbytes for each in held.values()) + tensor.nbytes > _FILE_BYTES:
            write_held()
        held[name], size = tensor.contiguous(), size + tensor.nbytes
    write_held()
    names = [f"model-{index:05d}-of-{len(files):05d}.safetensors" for index in range(1, len(files) + 1)]
    for index, name in enumerate(names if len(files) > 1 else ["model.safetensors"]):
        # safetensors makes its files private, whatever the umask.
        (folder / f"{index}.safetensors").rename(folder / name).chmod(folder.stat().st_mode & 0o666)
    if len(files) > 1:
        places = {tensor: name for name, own in zip(names, files, strict=True) for tensor in own}
        _write_json(folder / "model.safetensors.index.json", {"metadata": {"total_size": size}, "weight_map": places})


def _write_json(path: Path, content: dict[str, Any]) -> None:
    path.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")


def _model_card(content: dict[str, Any], class_name: str) -> str:
    settings, step = content["settings"], content["global_step"]
    tokens = step * settings["batch_size"] * settings["seq_len"]
    result = "This checkpoint was not validated."
    if content["val_loss"] is not None:
        bits = f", or {content['val_bits_per_byte']:.4f} bits per byte" if content.get("val_bits_per_byte") else ""
        result = f"Its validation loss is {content['val_loss']:.4f} nats a token{bits}."
    # As indented JSON, a user's names stay text in any Markdown viewer.
    recipe = "\n".join(f"    {line}" for line in json.dumps(settings, indent=2, sort_keys=True).splitlines())
    return f"""---
library_name: transformers
pipeline_tag: text-generation
tags: [lit_adana]
---

# A language model trained with lit_adana

It has had {step:,} of its {settings["steps"]:,} optimizer steps, on {tokens:,} tokens. {result}
It is a research model, with no tuning for instructions or safety.
It has seen no context longer than {settings["seq_len"]:,} tokens.

`AutoModelForCausalLM` loads it as `{class_name}`, which computes the same function as the model that was trained.
It has no relation to the models published under that name.

## Recipe

{recipe}

It was exported by lit_adana {lit_adana.__version__}. The ladders and the ADana optimizer are from Ferbach et al.,
*Logarithmic-time Schedules for Scaling Language Models with Momentum*, arXiv:2602.05298.
"""
