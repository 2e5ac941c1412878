"""Any of our tokenizers in the form of the `tokenizers` library, which other tools load."""

import hashlib
import json
from pathlib import Path
from typing import Any, NamedTuple

import tokenizers
from tokenizers import decoders, models, pre_tokenizers

from lit_adana.data.preparing import hf_tokenizers
from lit_adana.data.preparing.hf_tokenizers import TOKENIZER_FILE
from lit_adana.data.preparing.tokenizers import ENDOFTEXT, Tokenizer, byte_characters, gpt2_pattern
from lit_adana.storage import write_atomically

_CONFIG = "tokenizer_config.json"
TOKENIZER_FILES = (_CONFIG, TOKENIZER_FILE)


class Portable(NamedTuple):
    library: tokenizers.Tokenizer
    end_of_text: int

    @property
    def vocab_size(self) -> int:
        return max(self.library.get_vocab().values()) + 1

    @property
    def sha256(self) -> str:
        """Of what decides the ids. The library's own text of it varies between its versions."""
        vocabulary = self.library.get_vocab()
        return hashlib.sha256("\0".join(sorted(vocabulary, key=vocabulary.__getitem__)).encode()).hexdigest()

    def save(self, folder: Path, **settings: object) -> None:
        end = self.library.id_to_token(self.end_of_text)
        config = {"tokenizer_class": "PreTrainedTokenizerFast", "eos_token": end, "bos_token": end, "pad_token": end}
        config |= {"clean_up_tokenization_spaces": False, "model_input_names": ["input_ids", "attention_mask"]}  # type: ignore[dict-item]
        write_atomically(folder / _CONFIG, json.dumps(config | settings, indent=2) + "\n")
        write_atomically(folder / TOKENIZER_FILE, self.library.to_str())


def portable(tokenizer: Tokenizer) -> Portable:
    """It adds no tokens of its own around a text, since training saw none."""
    if isinstance(tokenizer.library, tokenizers.Tokenizer):
        library = tokenizer.library
    else:
        ranks = {bytes([byte]): byte for byte in range(256)}
        library = _from_tiktoken(tokenizer.library) if tokenizer.library else _byte_level(ranks, 256)
    return Portable(library, tokenizer.end_of_text)


def kept_tokenizer(folder: Path) -> Portable | None:
    """The copy that `prepare` left in a corpus, or `fit` in a run folder."""
    if not (folder / TOKENIZER_FILE).exists():
        return None
    library = hf_tokenizers.read(folder)
    return Portable(library, hf_tokenizers.end_of_text(library, folder, None))


def tokenizer_files(corpus: Path, run_dir: Path) -> list[str]:
    """Those that a run keeps a copy of."""
    return [name for name in TOKENIZER_FILES if (corpus / name).exists() and corpus.resolve() != run_dir.resolve()]


def _from_tiktoken(encoding: Any) -> tokenizers.Tokenizer:
    library = _byte_level(encoding._mergeable_ranks, encoding.eot_token)
    if encoding._pat_str != gpt2_pattern():  # ByteLevel has GPT-2's pattern built in
        # In Oniguruma, {1,3}+ repeats where tiktoken's engine refuses to backtrack, and $ ends any line.
        pattern = tokenizers.Regex(encoding._pat_str.replace("}+", "}").replace("+$", r"+\z"))
        steps = [pre_tokenizers.Split(pattern, "isolated"), pre_tokenizers.ByteLevel(False, use_regex=False)]
        library.pre_tokenizer = pre_tokenizers.Sequence(steps)
    return library


def _byte_level(ranks: dict[bytes, int], end_of_text: int) -> tokenizers.Tokenizer:
    characters = byte_characters()

    def spelled(token: bytes) -> str:
        return "".join(characters[byte] for byte in token)

    in_order = sorted(ranks, key=ranks.__getitem__)
    merges = [(spelled(a), spelled(b)) for token in in_order for a, b in _last_merge(token, ranks)]
    vocabulary = {spelled(token): rank for token, rank in ranks.items()} | {ENDOFTEXT: end_of_text}
    library = tokenizers.Tokenizer(models.BPE(vocabulary, merges, ignore_merges=True))
    library.pre_tokenizer, library.decoder = pre_tokenizers.ByteLevel(add_prefix_space=False), decoders.ByteLevel()
    library.add_special_tokens([ENDOFTEXT])
    return library


def _last_merge(token: bytes, ranks: dict[bytes, int]) -> list[tuple[bytes, bytes]]:
    """tiktoken keeps no merges. A token's own is where the earlier ones leave off when they encode it."""
    parts = [bytes([byte]) for byte in token]
    while len(parts) > 2:
        rank, at = min((ranks.get(parts[i] + parts[i + 1], ranks[token]), i) for i in range(len(parts) - 1))
        if rank >= ranks[token]:
            return []
        parts[at : at + 2] = [parts[at] + parts[at + 1]]
    return [(parts[0], parts[1])] if len(parts) == 2 else []
