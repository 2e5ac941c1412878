"""Text to token ids."""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tiktoken
from tiktoken_ext.openai_public import ENDOFTEXT, r50k_pat_str

from lit_adana.errors import InputError, unknown

_GPT2_REPOSITORY = "openai-community/gpt2"
_VOCABULARY = "vocab.json"


@dataclass(frozen=True)
class Tokenizer:
    name: str
    vocab_size: int
    end_of_text: int
    encode: Callable[[str], np.ndarray]


def load_tokenizer(name: str) -> Tokenizer:
    """`bytes`, `gpt2`, another tiktoken encoding, or a folder with GPT-2's vocab.json."""
    if name == "bytes":
        return Tokenizer(name, 257, 256, lambda text: np.frombuffer(text.encode(), np.uint8))
    if name == "gpt2":
        encoding = gpt2_encoding()
    elif Path(name).is_dir():
        encoding = _from_files(Path(name) / _VOCABULARY)
    elif name in tiktoken.list_encoding_names():
        encoding = _download(name)
    else:
        raise unknown("tokenizer", name, ["bytes", *tiktoken.list_encoding_names(), "a folder"])

    def encode(text: str) -> np.ndarray:
        try:
            # With nothing disallowed, "<|endoftext|>" in a document is ordinary text.
            return encoding.encode_to_numpy(text, disallowed_special=())
        except ValueError:  # a million spaces in a row overflow the stack of tiktoken's pattern
            run = max(re.finditer(r"\s{1000,}", text), key=lambda match: len(match[0]), default=None)
            if run is None:
                raise
            middle = (run.start() + run.end()) // 2
            return np.concatenate([encode(text[:middle]), encode(text[middle:])])

    return Tokenizer(name, encoding.n_vocab, encoding.eot_token, encode)


def gpt2_encoding() -> tiktoken.Encoding:
    from huggingface_hub import hf_hub_download, try_to_load_from_cache

    # The Hub comes first: clusters mirror it, and tiktoken's own download has no time limit.
    try:
        cached = try_to_load_from_cache(_GPT2_REPOSITORY, _VOCABULARY)
        vocab = cached if isinstance(cached, str) else hf_hub_download(_GPT2_REPOSITORY, _VOCABULARY)
    except Exception:  # the Hub's client has no common base class for network faults
        return _download("gpt2")
    return _from_files(Path(vocab))


def _download(name: str) -> tiktoken.Encoding:
    try:
        return tiktoken.get_encoding(name)
    except OSError as error:
        raise InputError(
            f"The {name} tokenizer could not be downloaded ({type(error).__name__}). For GPT-2, put "
            f"vocab.json of huggingface.co/{_GPT2_REPOSITORY} in a folder and pass it as --tokenizer."
        ) from error


def _from_files(vocab_path: Path) -> tiktoken.Encoding:
    """GPT-2's ids are the ranks of its merges, so the vocabulary alone defines it."""
    # vocab.json spells each byte as one printable character.
    printable = [byte for byte in range(256) if chr(byte).isprintable() and byte != 32]
    others = [byte for byte in range(256) if byte not in printable]
    byte_of = {chr(byte): byte for byte in printable} | {chr(256 + i): byte for i, byte in enumerate(others)}
    try:
        vocab = json.loads(vocab_path.read_bytes())
        end_of_text = vocab.pop(ENDOFTEXT)
        ranks = {bytes(byte_of[char] for char in token): rank for token, rank in vocab.items()}
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{vocab_path} is not a vocabulary in GPT-2's form ({error!r}).") from error
    if any(bytes([byte]) not in ranks for byte in range(256)):
        raise InputError(f"{vocab_path} lacks a token for some single bytes, so it cannot encode every text.")
    return tiktoken.Encoding(
        "gpt2", pat_str=r50k_pat_str, mergeable_ranks=ranks, special_tokens={ENDOFTEXT: end_of_text}
    )
