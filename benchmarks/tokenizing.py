"""`prepare` against each library's batch encoder alone."""

import json
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.timing import Row, interleaved, spread
from lit_adana.data.prepare import prepare
from lit_adana.data.preparing.sources import stdlib_files
from lit_adana.data.preparing.tokenizers import gpt2_encoding, load_tokenizer
from lit_adana.machine import cores

_DOCUMENT_CHARACTERS = 3000  # about FineWeb's mean
_HUGGING_FACE = ("openai-community/gpt2", "google-bert/bert-base-uncased", "google-t5/t5-small")


def against_the_libraries() -> Iterator[Row]:
    text = "".join(path.read_text(encoding="utf-8") for path in stdlib_files()) * 4
    documents = [text[start : start + _DOCUMENT_CHARACTERS] for start in range(0, len(text), _DOCUMENT_CHARACTERS)]
    encoding = gpt2_encoding()
    ratio = _ratio("gpt2", documents, lambda texts: encoding.encode_ordinary_batch(texts, num_threads=cores()))
    yield "`prepare`'s speed over tiktoken's batch encoder", ratio
    for name in _HUGGING_FACE:
        library: Any = load_tokenizer(name).library
        ratio = _ratio(name, documents, partial(library.encode_batch, add_special_tokens=False), rounds=3)
        yield f"Over the batch encoder of `tokenizers`, for {name}", ratio


def _ratio(tokenizer: str, documents: list[str], encode: Callable[[list[str]], Any], rounds: int = 5) -> str:
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "documents.jsonl")
        source.write_text("".join(json.dumps({"text": document}) + "\n" for document in documents))
        tasks = {
            "ours": lambda: prepare(str(source), tempfile.mkdtemp(dir=folder), tokenizer=tokenizer),
            "library": lambda: encode(documents),
        }
        times = interleaved(tasks, rounds, warmup=0)
    return spread(times["library"] / times["ours"])
