"""The files of a transformers folder, written without transformers."""

import json
from pathlib import Path
from typing import Any

from safetensors.torch import save_file
from torch import Tensor

from lit_adana.models.ladders.ladder import Tensors

_FILE_BYTES = 1 << 30  # only one file's tensors are in memory at a time


def write_tensors(tensors: Tensors, folder: Path) -> None:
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
        content = {"metadata": {"total_size": size}, "weight_map": places}
        write_plain_json(folder / "model.safetensors.index.json", content)


def write_plain_json(path: Path, content: dict[str, Any]) -> None:
    path.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")
