"""A run to a folder that transformers loads."""

import json
import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError

import lit_adana
from lit_adana.data.preparing import hf_tokenizers
from lit_adana.data.preparing.portable import Portable
from lit_adana.errors import InputError
from lit_adana.inference.trained import Trained, open_trained
from lit_adana.networks.exported_files import write_plain_json
from lit_adana.networks.hugging_face import TransformersNetwork
from lit_adana.planning.recipe import NO_PARENT
from lit_adana.run_folder import published


def export(run: str | Path, out: str | Path, *, tokenizer: str | None = None, trust_remote_code: bool = False) -> None:
    """Write the parameters as safetensors, with a config, the tokenizer and a model card."""
    folder = Path(out).expanduser().resolve()
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{out} already exists. Choose another --out, or delete it.")
    trained = open_trained(run, tokenizer, trust_remote_code)
    folder.parent.mkdir(parents=True, exist_ok=True)
    try:
        with tempfile.TemporaryDirectory(prefix=f".{folder.name}.", dir=folder.parent) as scratch:
            (partial := Path(scratch, "model")).mkdir()
            _write(trained, partial, Path(scratch, published.FOLDER))
            if tokenizer:
                published.take_chat_template(tokenizer, partial)
            partial.replace(folder)
    except SafetensorError as error:
        raise InputError(f"{out} could not be written ({error}). Free some space, and export again.") from error


def _write(trained: Trained, folder: Path, source: Path) -> None:
    checkpoint, vocabulary = trained
    network, content = checkpoint.network, checkpoint.content
    if isinstance(network, TransformersNetwork):
        published.keep_files(checkpoint, source)
    if source.exists():
        origin = network.export(checkpoint, folder, {})
        _write_as_published(source, vocabulary, folder, network.seq_len)
    else:
        ends = dict.fromkeys(("bos_token_id", "eos_token_id", "pad_token_id"), vocabulary.end_of_text)
        origin = network.export(checkpoint, folder, ends)
        padding = list(range(vocabulary.vocab_size, network.vocab_size))  # rows that stand for no text
        write_plain_json(folder / published.GENERATION, ends | ({"suppress_tokens": padding} if padding else {}))
        vocabulary.save(folder, model_max_length=network.seq_len)
    (folder / "README.md").write_text(_model_card(content, origin), encoding="utf-8")


def _write_as_published(source: Path, vocabulary: Portable, folder: Path, seq_len: int) -> None:
    """The source's files. Training has changed one thing in them: its end of a document is a stop token too."""
    theirs = hf_tokenizers.read(source).get_vocab() if hf_tokenizers.describes_itself(source) else {}
    if vocabulary.library.get_vocab().items() <= theirs.items():
        shutil.copytree(source, folder, dirs_exist_ok=True)
    else:  # it came without a tokenizer, or --tokenizer names another
        vocabulary.save(folder, model_max_length=seq_len)
    generation = json.loads((source / published.GENERATION).read_bytes())
    stops = np.ravel(generation.get("eos_token_id", [])).tolist()
    if vocabulary.end_of_text not in stops:
        generation["eos_token_id"] = [*stops, vocabulary.end_of_text]
    write_plain_json(folder / published.GENERATION, generation)


def _model_card(content: dict[str, Any], origin: str) -> str:
    settings, step = content["settings"], content["global_step"]
    branch = content["origin"].get("branch", NO_PARENT)
    tokens = branch["tokens"] + (step - branch["step"]) * settings["batch_size"] * settings["seq_len"]
    result = "This checkpoint was not validated."
    if content["val_loss"] is not None:
        bits = f", or {content['val_bits_per_byte']:.4f} bits per byte" if content["val_bits_per_byte"] else ""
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
