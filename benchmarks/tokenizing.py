"""`prepare` against tiktoken's batch encoder alone."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.timing import Row, interleaved, spread
from lit_adana.data.encoding import cores
from lit_adana.data.prepare import prepare
from lit_adana.data.sources import stdlib_files
from lit_adana.data.tokenizers import gpt2_encoding

_DOCUMENT_CHARACTERS = 3000  # about FineWeb's mean


def against_tiktoken() -> Iterator[Row]:
    text = "".join(path.read_text(encoding="utf-8") for path in stdlib_files()) * 4
    documents = [text[start : start + _DOCUMENT_CHARACTERS] for start in range(0, len(text), _DOCUMENT_CHARACTERS)]
    encoding = gpt2_encoding()
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "documents.jsonl")
        source.write_text("".join(json.dumps({"text": document}) + "\n" for document in documents))
        tasks = {
            "ours": lambda: prepare(str(source), tempfile.mkdtemp(dir=folder)),
            "tiktoken": lambda: encoding.encode_ordinary_batch(documents, num_threads=cores()),
        }
        times = interleaved(tasks, rounds=5, warmup=0)
    yield "`prepare`'s speed over tiktoken's batch encoder", spread(times["tiktoken"] / times["ours"]), "≥ 0.8×"
