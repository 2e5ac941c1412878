"""Hugging Face tokenizers, through the `tokenizers` library, so that the ids are exactly their own."""

import json
import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import tokenizers

from lit_adana.data.preparing.readers import Piece
from lit_adana.errors import InputError, import_for

TOKENIZER_FILE = "tokenizer.json"
_CONFIGS = ("tokenizer_config.json", "special_tokens_map.json")
_OLDER_FILES = ("vocab.txt", "*.model", "merges.txt")
USUAL_ENDS = ("<|endoftext|>", "<|end_of_text|>", "</s>", "<eos>", "[EOS]", "<|eos|>", "[SEP]")


def describes_itself(folder: Path) -> bool:
    """False for a folder with no more than GPT-2's vocab.json, which does not say how text is split."""
    return any(any(folder.glob(pattern)) for pattern in (TOKENIZER_FILE, *_OLDER_FILES))


def download(name: str) -> Path:
    """The folder of a Hub model's tokenizer files."""
    from huggingface_hub import hf_hub_download
    from huggingface_hub.errors import EntryNotFoundError

    def fetch(*files: str) -> list[Path]:
        found = []
        for file in files:
            with suppress(EntryNotFoundError):
                found.append(Path(hf_hub_download(name, file)))
        return found

    older = ("vocab.json", "merges.txt", "vocab.txt", "tokenizer.model", "spiece.model", "config.json")
    remedy = "Check the name and the network, or pass a folder with its tokenizer.json."
    try:
        files = fetch(TOKENIZER_FILE) or fetch(*older)
        fetch(*_CONFIGS)
    except Exception as error:  # the Hub's client has no common base class for network faults
        cause = str(error).strip().partition("\n")[0]
        raise InputError(f"The tokenizer {name} could not be downloaded ({cause}). {remedy}") from error
    if not files:
        raise InputError(f"No tokenizer of {name} could be downloaded. {remedy}")
    return files[0].parent


def read(path: Path) -> tokenizers.Tokenizer:
    """From a tokenizer.json, or a folder. Its limits on length are for batches, and would cut documents short."""
    file = path / TOKENIZER_FILE if path.is_dir() else path
    if file.exists():
        try:
            tokenizer = tokenizers.Tokenizer.from_str(file.read_text(encoding="utf-8-sig"))
        except Exception as error:  # the library raises the base class
            raise InputError(
                f"{file} is not a tokenizer.json that the tokenizers library can read ({error})."
            ) from error
    else:
        tokenizer = _converted(path)
    tokenizer.no_truncation()
    tokenizer.no_padding()
    tokenizer.post_processor = None  # which would frame each text, as with [CLS]
    if getattr(tokenizer.model, "dropout", None):
        tokenizer.model.dropout = None  # or the same text would get other ids each time
    return tokenizer


def _converted(folder: Path) -> tokenizers.Tokenizer:
    if not any((folder / name).exists() for name in ("tokenizer_config.json", "config.json")):
        if not (folder / "merges.txt").exists() or not (folder / "vocab.json").exists():
            raise InputError(f"{folder} has no tokenizer.json, and no tokenizer_config.json to say what its files are.")
        warnings.warn(f"{folder} has no tokenizer.json, so text is split by GPT-2's rules.", stacklevel=2)
        return tokenizers.ByteLevelBPETokenizer(str(folder / "vocab.json"), str(folder / "merges.txt"))._tokenizer
    transformers = import_for(f"{folder} has no tokenizer.json, and converting its older files", "transformers")
    try:
        return transformers.AutoTokenizer.from_pretrained(folder, trust_remote_code=False).backend_tokenizer
    except Exception as error:  # whatever the files' own parser raises
        raise InputError(
            f"The tokenizer in {folder} cannot be converted ({error}). Pass its tokenizer.json."
        ) from error


def end_of_text(tokenizer: tokenizers.Tokenizer, folder: Path, chosen: str | None) -> int:
    """The id that follows each document: the one chosen, or the config's, or that of a usual name."""
    named = []
    for config in (folder / name for name in _CONFIGS if (folder / name).exists()):
        try:
            settings = json.loads(config.read_bytes())
            named += [settings[key] for key in ("eos_token", "sep_token") if settings.get(key)]
        except (ValueError, AttributeError) as error:
            raise InputError(f"{config} is not a tokenizer's config ({error}).") from error
    named = [token["content"] if isinstance(token, dict) else token for token in named]
    ids = map(tokenizer.token_to_id, [chosen] if chosen else [*named, *USUAL_ENDS])
    found = next((each for each in ids if each is not None), None)
    if found is None:
        special = ", ".join(token.content for token in list(tokenizer.get_added_tokens_decoder().values())[:10])
        raise InputError(
            f"The tokenizer has no token {chosen or 'that is known to end a document'}. "
            f"Name one with --end_of_text; its special tokens are: {special or 'none'}."
        )
    return found


def encode(tokenizer: tokenizers.Tokenizer, pieces: list[Piece]) -> list[Any]:
    """Without the tokens that frame a model's input, such as [CLS].

    A stretch of a long text is encoded with its surroundings, and keeps the tokens that start inside it.
    """
    whole = iter(
        tokenizer.encode_batch_fast([p.text for p in pieces if not p.before + p.after], add_special_tokens=False)
    )
    stretches = [p.before + p.text + p.after for p in pieces if p.before + p.after]
    surrounded = iter(tokenizer.encode_batch(stretches, add_special_tokens=False))
    encoded: list[Any] = []
    for piece in pieces:
        if piece.before + piece.after:
            encoding = next(surrounded)
            starts = np.array([start for start, _ in encoding.offsets]) - len(piece.before)
            encoded.append(np.array(encoding.ids, int)[(starts >= 0) & (piece.last | (starts < len(piece.text)))])
        else:
            encoded.append(next(whole).ids)
    return encoded


def token_bytes(tokenizer: tokenizers.Tokenizer, size: int) -> np.ndarray:
    """The bytes of text that each id stands for: exactly for a byte-level vocabulary, and otherwise nearly."""
    byte_level = "ByteLevel" in f"{tokenizer.pre_tokenizer} {tokenizer.decoder}"
    continuing = getattr(tokenizer.model, "continuing_subword_prefix", None)
    added = tokenizer.get_added_tokens_decoder()
    lengths = np.zeros(size)
    for token, id_ in tokenizer.get_vocab().items():
        if byte_level and id_ not in added:
            lengths[id_] = len(token)
        elif token[:1] == "<" and re.fullmatch(r"<0x[0-9A-F]{2}>", token):
            lengths[id_] = 1
        else:
            if continuing:
                token = token.removeprefix(continuing) if token.startswith(continuing) else f" {token}"
            lengths[id_] = len(token.replace("▁", " ").encode())
    return lengths
