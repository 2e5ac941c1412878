"""`python -m lit_adana.figures.prose TEXTS FILE` trains the vocabulary that `make prose` uses for the Llama."""

import sys
from pathlib import Path

from tokenizers import ByteLevelBPETokenizer

_VOCAB_SIZE = 2048  # GPT-2's would put nearly all of a small model's parameters into its embedding


def train_vocabulary(texts: Path, file: Path) -> None:
    tokenizer, files = ByteLevelBPETokenizer(), [str(path) for path in sorted(texts.rglob("*.txt"))]
    tokenizer.train(files, vocab_size=_VOCAB_SIZE, special_tokens=["<|endoftext|>"], show_progress=False)
    tokenizer.save(str(file))


if __name__ == "__main__":
    train_vocabulary(*map(Path, sys.argv[1:]))
