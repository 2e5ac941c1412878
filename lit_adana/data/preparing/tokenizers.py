"""Text to token ids."""

import json
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import tokenizers

from lit_adana.data.preparing import hf_tokenizers
from lit_adana.data.preparing.readers import Piece
from lit_adana.errors import InputError, import_for, unknown

if TYPE_CHECKING:
    import tiktoken

ENDOFTEXT = "<|endoftext|>"
_GPT2_REPOSITORY = "openai-community/gpt2"
_VOCABULARY = "vocab.json"
_GPT2_VOCABULARY = 50_257


@dataclass(frozen=True)
class Tokenizer:
    name: str
    vocab_size: int
    end_of_text: int
    encode: Callable[[str], np.ndarray]
    library: "tiktoken.Encoding | tokenizers.Tokenizer | None" = None

    @property
    def is_hugging_face(self) -> bool:
        return isinstance(self.library, tokenizers.Tokenizer)

    def encode_pieces(self, pieces: list[Piece]) -> list[Any]:
        if isinstance(self.library, tokenizers.Tokenizer):
            return hf_tokenizers.encode(self.library, pieces)
        return [self.encode(piece.text) if piece.text else () for piece in pieces]

    def token_bytes(self) -> np.ndarray:
        """The bytes of text that each id stands for. The end of a document counts as one, like a line's end."""
        lengths = np.ones(self.vocab_size)
        if isinstance(self.library, tokenizers.Tokenizer):
            lengths = hf_tokenizers.token_bytes(self.library, self.vocab_size)
        elif self.library:
            ranks = self.library._mergeable_ranks
            lengths[list(ranks.values())] = list(map(len, ranks))
        lengths[self.end_of_text] = 1
        return lengths


def load_tokenizer(name: str, end_of_text: str | None = None, *, vocabulary_alone: bool = False) -> Tokenizer:
    """`bytes`, a tiktoken encoding such as `gpt2`, or a Hugging Face tokenizer's name, folder or tokenizer.json.

    With `vocabulary_alone`, a folder's vocab.json is read by GPT-2's rules, whatever else it holds.
    """
    path = Path(name).expanduser()
    is_word = "/" not in name and not path.is_dir() and path.suffix != ".json"
    is_built_in = name in ("bytes", "gpt2") or (is_word and name in _tiktoken().list_encoding_names())
    is_bare = path.is_dir() and (vocabulary_alone or not hf_tokenizers.describes_itself(path))
    if not is_built_in and not is_bare:
        return _hugging_face(name, path, end_of_text)
    if end_of_text:
        raise InputError(f"--end_of_text is for Hugging Face tokenizers, and {name} has its own.")
    if name == "bytes":
        return Tokenizer(name, 257, 256, lambda text: np.frombuffer(text.encode(), np.uint8))
    encoding = (
        gpt2_encoding() if name == "gpt2" else _download(name) if is_built_in else _from_files(path / _VOCABULARY)
    )
    if not is_built_in and encoding.n_vocab != _GPT2_VOCABULARY:
        warnings.warn(f"The vocab.json in {name} is read by GPT-2's rules, which may not be its own.", stacklevel=2)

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

    return Tokenizer(name, encoding.n_vocab, encoding.eot_token, encode, encoding)


def _hugging_face(name: str, path: Path, end_of_text: str | None) -> Tokenizer:
    if not path.exists():
        if not re.fullmatch(r"\w[\w.-]*/[\w.-]+", name) or name.endswith(".json"):
            others = ["a Hugging Face name such as openai-community/gpt2", "an existing folder or tokenizer.json"]
            raise unknown("tokenizer", name, ["bytes", *_tiktoken().list_encoding_names(), *others])
        path = hf_tokenizers.download(name)
    library = hf_tokenizers.read(path)
    end = hf_tokenizers.end_of_text(library, path if path.is_dir() else path.parent, end_of_text)

    def encode(text: str) -> np.ndarray:
        return np.array(library.encode(text, add_special_tokens=False).ids, int)

    return Tokenizer(name, max(library.get_vocab().values()) + 1, end, encode, library)


def _tiktoken(module: str = "tiktoken") -> Any:
    return import_for("Any tokenizer but `bytes` and those of Hugging Face", module)


def gpt2_pattern() -> str:
    return _tiktoken("tiktoken_ext.openai_public").r50k_pat_str


def cached_gpt2_vocabulary() -> str | None:
    from huggingface_hub import try_to_load_from_cache

    cached = try_to_load_from_cache(_GPT2_REPOSITORY, _VOCABULARY)
    return cached if isinstance(cached, str) else None


def gpt2_encoding() -> "tiktoken.Encoding":
    from huggingface_hub import hf_hub_download

    # The Hub comes first: clusters mirror it, and tiktoken's own download has no time limit.
    try:
        vocab = cached_gpt2_vocabulary() or hf_hub_download(_GPT2_REPOSITORY, _VOCABULARY)
    except Exception:  # the Hub's client has no common base class for network faults
        return _download("gpt2")
    return _from_files(Path(vocab))


def _download(name: str) -> "tiktoken.Encoding":
    try:
        return _tiktoken().get_encoding(name)
    except OSError as error:
        raise InputError(
            f"The {name} tokenizer could not be downloaded ({type(error).__name__}). For GPT-2, put "
            f"vocab.json of huggingface.co/{_GPT2_REPOSITORY} in a folder and pass it as --tokenizer."
        ) from error


def byte_characters() -> dict[int, str]:
    """A byte-level vocabulary spells each byte as one printable character."""
    printable = [byte for byte in range(256) if chr(byte).isprintable() and byte != 32]
    others = [byte for byte in range(256) if byte not in printable]
    return {byte: chr(byte) for byte in printable} | {byte: chr(256 + i) for i, byte in enumerate(others)}


def _from_files(vocab_path: Path) -> "tiktoken.Encoding":
    """GPT-2's ids are the ranks of its merges, so the vocabulary alone defines it."""
    byte_of = {character: byte for byte, character in byte_characters().items()}
    try:
        vocab = json.loads(vocab_path.read_bytes())
        end_of_text = vocab.pop(ENDOFTEXT)
        ranks = {bytes(byte_of[char] for char in token): rank for token, rank in vocab.items()}
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{vocab_path} is not a vocabulary in GPT-2's form ({error!r}).") from error
    if any(bytes([byte]) not in ranks for byte in range(256)):
        raise InputError(f"{vocab_path} lacks a token for some single bytes, so it cannot encode every text.")
    return _tiktoken().Encoding(
        "gpt2", pat_str=gpt2_pattern(), mergeable_ranks=ranks, special_tokens={ENDOFTEXT: end_of_text}
    )
