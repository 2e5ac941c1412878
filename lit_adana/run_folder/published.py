"""What came with a published model besides its parameters: its tokenizer, chat template and generation settings.

A run that goes on from such a model keeps these files in a folder, hands them to its branches, and exports them.
"""

import shutil
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

from lit_adana.data.preparing import hf_tokenizers
from lit_adana.errors import import_for
from lit_adana.networks.exported_files import write_plain_json
from lit_adana.run_folder.checkpoints import Checkpoint
from lit_adana.storage import read_json

FOLDER, GENERATION = "published", "generation_config.json"

_TOKENIZER_CONFIG, _TEMPLATES = "tokenizer_config.json", ("chat_template.jinja", "additional_chat_templates")
_NOTHING = "nothing"  # a file that says that no published model is among the run's ancestors


def keep_files(source: Checkpoint | str, target: Path) -> None:
    """Copy those of a transformers model, or of the one that a checkpoint descends from, if there is one."""
    if isinstance(source, str):
        shutil.rmtree(target, ignore_errors=True)
        _save(str(Path(source).expanduser()), target)
        return
    kept, start = source.run_dir / FOLDER, source.content["origin"].get("start")
    if kept != target.resolve():  # a start that failed may have left another model's
        shutil.rmtree(target, ignore_errors=True)
    if start and (kept / GENERATION).exists():
        if kept != target.resolve():
            shutil.copytree(kept, target)
    elif start and not (kept / _NOTHING).exists():  # as for a checkpoint that has left its run's folder
        try:
            file = start["checkpoint"]
            keep_files(Checkpoint(Path(file), verify=False) if file else start["source"], target)
        except (OSError, ValueError):
            warnings.warn(
                f"{start['source']} cannot be found, so an export lacks any chat template and stop tokens that it had.",
                stacklevel=2,
            )


def keep_for_a_run(source: Checkpoint | str, run_dir: Path) -> None:
    """Afterwards the run needs its source no more."""
    keep_files(source, target := run_dir / FOLDER)
    if not target.exists():
        target.mkdir()
        (target / _NOTHING).touch()


def take_chat_template(tokenizer: str, folder: Path) -> None:
    """Give the tokenizer in `folder` the template of the one that `tokenizer` names, if that has any."""
    if not (source := _folder_of(tokenizer)):
        return
    theirs, templates = _config_in(source), [source / name for name in _TEMPLATES if (source / name).exists()]
    if not templates and not theirs.get("chat_template"):
        return
    shutil.rmtree(folder / _TEMPLATES[1], ignore_errors=True)
    (folder / _TEMPLATES[0]).unlink(missing_ok=True)
    for path in templates:
        (shutil.copytree if path.is_dir() else shutil.copyfile)(path, folder / path.name)
    config = {name: value for name, value in _config_in(folder).items() if name != "chat_template"}
    config |= {name: theirs[name] for name in ("chat_template", "bos_token", "eos_token") if theirs.get(name)}
    write_plain_json(folder / _TOKENIZER_CONFIG, config)


def _folder_of(tokenizer: str) -> Path | None:
    path = Path(tokenizer).expanduser()
    if path.exists():
        return path if path.is_dir() else path.parent
    if "/" not in tokenizer:  # one of tiktoken's
        return None
    from huggingface_hub import hf_hub_download
    from huggingface_hub.errors import EntryNotFoundError

    with suppress(EntryNotFoundError):
        hf_hub_download(tokenizer, _TEMPLATES[0])
    return hf_tokenizers.download(tokenizer)


def _config_in(folder: Path) -> dict[str, Any]:
    return read_json(folder / _TOKENIZER_CONFIG, None) if (folder / _TOKENIZER_CONFIG).exists() else {}


def _save(name: str, target: Path) -> None:
    transformers = import_for("A published model", "transformers")
    try:
        generation = transformers.GenerationConfig.from_pretrained(name)
    except OSError:  # it has no such file, and its config has the stop tokens
        config, _ = transformers.PretrainedConfig.get_config_dict(name)
        generation = transformers.GenerationConfig.from_model_config(config)
    target.mkdir()
    with suppress(OSError, ValueError):  # it may have no tokenizer, which `check_tokenizer` warns of
        transformers.AutoTokenizer.from_pretrained(name, trust_remote_code=False).save_pretrained(target)
    generation.to_json_file(target / GENERATION)  # last, since it marks the folder as whole
