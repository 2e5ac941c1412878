"""`prepare` against each library's batch encoder alone, and against itself on a tenth of the text."""

import json
import os
import shutil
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


def growth() -> Iterator[Row]:
    """Ten times the text should take ten times as long, however it is divided into files and appended."""
    text = "".join(path.read_text(encoding="utf-8") for path in stdlib_files())
    documents = [text[start : start + _DOCUMENT_CHARACTERS] for start in range(0, len(text), _DOCUMENT_CHARACTERS)]
    layouts = {"one file": (1, False), "many files": (1000, False), "many files, which came in parts": (1000, True)}
    for layout, (files, in_parts) in layouts.items():
        with tempfile.TemporaryDirectory() as folder:
            tasks: dict[str, Callable[[], Any]] = {}
            for times in (1, 10):
                parts = 5 * times if in_parts else 1
                own = _tasks(Path(folder, str(times)), documents * times, files * times if files > 1 else 1, parts)
                tasks |= {f"{name} {times}": task for name, task in own.items()}
            seconds = interleaved(tasks, rounds=3, warmup=0)
        for name in ("`prepare`", "`--append`"):
            ratio = seconds[f"{name} 10"] / seconds[f"{name} 1"]
            yield f"{name}'s time for {len(text) / 1e5:.0f} MB over that for a tenth, in {layout}", spread(ratio)


def _tasks(folder: Path, documents: list[str], files: int, parts: int) -> dict[str, Callable[[], Any]]:
    """To prepare a folder of text, and to append it to a corpus that has its first half, from `parts` commands."""
    texts, corpus = folder / "texts", folder / "corpus"
    texts.mkdir(parents=True)
    halves = {"old": documents[: len(documents) // 2], "new": documents[len(documents) // 2 :]}
    written: dict[str, list[str]] = {"old": [], "new": []}
    for half, own in halves.items():
        for index in range(files):
            file = texts / f"{half}-{index}.jsonl"
            file.write_text("".join(json.dumps({"text": f"{file.name} {each}"}) + "\n" for each in own[index::files]))
            written[half].append(str(file))
    for part in range(parts):
        prepare(written["old"][part::parts], corpus, tokenizer="bytes", append=True)

    def append() -> None:
        copy = shutil.copytree(corpus, tempfile.mkdtemp(dir=folder), copy_function=os.link, dirs_exist_ok=True)
        prepare(str(texts), copy, tokenizer="bytes", append=True)

    return {
        "`prepare`": lambda: prepare(str(texts), tempfile.mkdtemp(dir=folder), tokenizer="bytes"),
        "`--append`": append,
    }
