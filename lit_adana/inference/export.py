"""A run to a folder that transformers loads."""

import json
import shutil
import tempfile
from pathlib import Path
from typing import Any

from safetensors import SafetensorError

import lit_adana
from lit_adana.errors import InputError
from lit_adana.inference.trained import Trained, open_trained
from lit_adana.networks.exported_files import write_plain_json


def export(run: str | Path, out: str | Path, *, tokenizer: str | None = None, trust_remote_code: bool = False) -> None:
    """Write the parameters as safetensors, with a config, the tokenizer and a model card.

    Args:
        run: A run folder, or one of its checkpoints.
        out: The folder to write. It must not exist yet, or be empty.
        tokenizer: The run's tokenizer, for a run that does not record it.
        trust_remote_code: Allow a network that needs a Hub repository's own code.
    """
    folder = Path(out).expanduser().resolve()
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{out} already exists. Choose another --out, or delete it.")
    trained = open_trained(run, tokenizer, trust_remote_code)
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
    network, content = checkpoint.network, checkpoint.content
    ends = dict.fromkeys(("bos_token_id", "eos_token_id", "pad_token_id"), vocabulary.end_of_text)
    origin = network.export(checkpoint, folder, ends)
    # The rows that round the vocabulary up stand for no text.
    padding = {"suppress_tokens": list(range(vocabulary.vocab_size, network.vocab_size))}
    write_plain_json(folder / "generation_config.json", ends | (padding if padding["suppress_tokens"] else {}))
    vocabulary.save(folder, model_max_length=network.seq_len)
    (folder / "README.md").write_text(_model_card(content, origin), encoding="utf-8")


def _model_card(content: dict[str, Any], origin: str) -> str:
    settings, step = content["settings"], content["global_step"]
    branch = content.get("origin", {}).get("branch", {"step": 0, "tokens": 0})
    tokens = branch["tokens"] + (step - branch["step"]) * settings["batch_size"] * settings["seq_len"]
    result = "This checkpoint was not validated."
    if content["val_loss"] is not None:
        bits = f", or {content['val_bits_per_byte']:.4f} bits per byte" if content.get("val_bits_per_byte") else ""
        result = f"Its validation loss is {content['val_loss']:.4f} nats a token{bits}."
    seen = f"It has seen no context longer than {settings['seq_len']:,} tokens."
    seen = "It began from another model's parameters, whose licence may apply." if "init_from" in settings else seen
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
{seen}

{origin}

## Recipe

{recipe}

It was exported by lit_adana {lit_adana.__version__}. The ladders and the ADana optimizer are from Ferbach et al.,
*Logarithmic-time Schedules for Scaling Language Models with Momentum*, arXiv:2602.05298.
"""
