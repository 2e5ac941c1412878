"""What came with a published model besides its parameters: its tokenizer, chat template and generation settings.

A run that goes on from such a model keeps these files in a folder, hands them to its branches, and exports them.
"""

import shutil
import warnings
from contextlib import suppress
from pathlib import Path

from lit_adana.errors import import_for
from lit_adana.run_folder.checkpoints import Checkpoint

FOLDER, GENERATION = "published", "generation_config.json"


def keep_files(source: Checkpoint | str, target: Path) -> None:
    """Copy those of a transformers model, or of the one that a checkpoint descends from, if there is one."""
    if isinstance(source, str):
        shutil.rmtree(target, ignore_errors=True)
        _save(str(Path(source).expanduser()), target)
        return
    kept, start = source.run_dir / FOLDER, (source.content.get("origin") or {}).get("start")
    if start and (kept / GENERATION).exists():
        if kept != target.resolve():
            shutil.copytree(kept, target, dirs_exist_ok=True)
    elif start:  # a checkpoint that has left its run's folder, or one of an earlier release
        try:
            file = start["checkpoint"]
            keep_files(Checkpoint(Path(file), verify=False) if file else start["source"], target)
        except (OSError, ValueError):
            warnings.warn(
                f"{start['source']} cannot be found, so an export lacks any chat template and stop tokens that it had.",
                stacklevel=2,
            )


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
