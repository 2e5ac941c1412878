"""Corpora and tokenizers as other tools leave them."""

import hashlib
import json
import random
import struct
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlparse

import datasets
import numpy as np
import pyarrow as pa
import pyarrow.feather
import pytest
import tiktoken
import tokenizers
from support import finish, fit, result, start
from support.corpora import as_parquet, ids_of, texts_of
from transformers import AutoTokenizer

from lit_adana.data.loading.corpus import open_corpus
from lit_adana.data.prepare import prepare
from lit_adana.data.preparing import readers
from lit_adana.data.preparing.portable import portable
from lit_adana.data.preparing.sources import stdlib_files
from lit_adana.data.preparing.tokenizers import Tokenizer, load_tokenizer
from lit_adana.errors import InputError

REAL = ["openai-community/gpt2", "google-bert/bert-base-uncased", "google-t5/t5-small"]


@pytest.fixture(scope="module")
def mixed():
    rng, code = random.Random(0), stdlib_files()[5].read_text() + stdlib_files()[9].read_text()
    extras = [
        "Ça coûte 12345,67 €.",
        "naïve é e\u0301",
        "漢字とかな",
        "한국어",
        "👩‍🔬🎉",
        "  \t\n\n",
        "It's I'LL",
        "Привет:\n",
    ]
    starts = [rng.randrange(len(code) - 300) for _ in range(1000)]
    return [
        f"{n} {rng.choice(extras)}{code[at : at + rng.randrange(300)]}{rng.choice(extras)}"
        for n, at in enumerate(starts)
    ]


def all_ids(folder):
    return [*ids_of(folder, "train").tolist(), *ids_of(folder, "val").tolist()]


def prepared_in_order(tmp_path, texts, **options):
    (tmp_path / "a.json").write_text(json.dumps(texts))
    manifest = prepare(str(tmp_path / "a.json"), tmp_path / "out", val_fraction=1e-9, **options)
    return all_ids(tmp_path / "out"), manifest["end_of_text"]


@pytest.mark.parametrize("name", REAL)
def test_a_hub_tokenizer_gives_the_librarys_ids(hub, tmp_path, mixed, name):
    theirs = AutoTokenizer.from_pretrained(name)
    ids, end = prepared_in_order(tmp_path, mixed, tokenizer=name)
    assert end == (theirs.sep_token_id if "bert" in name else theirs.eos_token_id)
    assert ids == [i for row in theirs(mixed, add_special_tokens=False).input_ids for i in [*row, end]]


@pytest.mark.parametrize("name", REAL)
def test_a_long_file_gives_the_ids_of_the_whole(hub, tmp_path, mixed, name, monkeypatch):
    monkeypatch.setattr(readers, "_WHOLE_TEXT_LIMIT", 10_000)
    monkeypatch.setattr(readers, "_PIECE", 3000)
    (tmp_path / "long.txt").write_text(text := "\n".join(mixed[:300]), encoding="utf-8")
    tokenizer, pieces = load_tokenizer(name), list(readers.read_file(tmp_path / "long.txt", "text", None))
    assert (
        len(pieces) > 10 and np.concatenate(tokenizer.encode_pieces(pieces)).tolist() == tokenizer.encode(text).tolist()
    )


def own_tokenizer(texts, end="<|end|>"):
    """It splits digits, and is saved with limits that would cut and pad every document."""
    tokenizer, splitters = tokenizers.Tokenizer(tokenizers.models.BPE()), tokenizers.pre_tokenizers
    tokenizer.pre_tokenizer = splitters.Sequence([splitters.Digits(True), splitters.ByteLevel(False)])
    options = {"special_tokens": ["<pad>", end], "initial_alphabet": splitters.ByteLevel.alphabet()}
    tokenizer.train_from_iterator(texts, tokenizers.trainers.BpeTrainer(vocab_size=400, show_progress=False, **options))
    return tokenizer


@pytest.mark.parametrize("given", ["", "tokenizer.json"])
def test_a_local_tokenizer_is_never_truncated_and_its_end_token_is_found_or_asked_for(tmp_path, mixed, given):
    tokenizer = own_tokenizer(texts := mixed[:50])
    expected = [i for text in texts for i in [*tokenizer.encode(text).ids, 1]]
    tokenizer.enable_truncation(8)
    tokenizer.enable_padding(length=500)
    (folder := tmp_path / "tokenizer").mkdir()
    tokenizer.save(str(folder / "tokenizer.json"))
    tokenizer.model.save(str(folder))
    with pytest.raises(InputError, match=r"--end_of_text.*<\|end\|>"):
        prepared_in_order(tmp_path, texts, tokenizer=str(folder / given))
    assert load_tokenizer(str(folder / given), "<pad>").end_of_text == 0
    (folder / "tokenizer_config.json").write_text('{"eos_token": {"content": "<|end|>"}}')
    assert prepared_in_order(tmp_path, texts, tokenizer=str(folder / given))[0] == expected
    own_tokenizer(mixed[50:99]).save(str(folder / "tokenizer.json"))
    with pytest.raises(InputError, match="another tokenizer"):
        prepare(str(tmp_path / "a.json"), tmp_path / "out", val_fraction=1e-9, tokenizer=str(folder / given))


def test_tiktoken_encodings_give_the_same_ids_in_the_exported_form(hub, mixed):
    gpt2 = load_tokenizer("gpt2")
    pattern = r"""'(?i:[sdmt]|ll|ve|re)|[^\r\n\p{L}\p{N}]?+\p{L}++|\p{N}{1,3}+|"""
    pattern += r""" ?[^\s\p{L}\p{N}]++[\r\n]*+|\s++$|\s*[\r\n]|\s+(?!\S)|\s"""
    other = tiktoken.Encoding(
        "other", pat_str=pattern, mergeable_ranks=gpt2.library._mergeable_ranks, special_tokens={"<|endoftext|>": 50300}
    )
    for encoding in (gpt2.library, other):
        library = portable(Tokenizer("", encoding.n_vocab, encoding.eot_token, None, encoding)).library
        assert [row.ids for row in library.encode_batch(mixed)] == encoding.encode_ordinary_batch(mixed)
        assert library.token_to_id("<|endoftext|>") == encoding.eot_token


def rows(texts):
    return datasets.Dataset.from_dict({"id": range(len(texts)), "text": texts})


def splits_of(source, out, **options):
    prepare(str(source), out, tokenizer="bytes", **options)
    return texts_of(out, "train"), texts_of(out, "val")


def test_saved_data_sets_keep_their_splits(tmp_path, documents):
    parts = {"train": documents[:100], "validation": documents[100:120], "test": documents[120:150]}
    datasets.DatasetDict({name: rows(part) for name, part in parts.items()}).save_to_disk(
        tmp_path / "saved", num_shards={"train": 3}
    )
    datasets.load_from_disk(tmp_path / "saved")["train"].map(lambda row: {"id": 0})  # which leaves a cache of the rows
    (tmp_path / "saved/README.md").write_text("# Mine\n")
    assert splits_of(tmp_path / "saved", tmp_path / "a") == (parts["train"], parts["validation"])
    for source, options, name in (
        (tmp_path / "saved", {"split": "test"}, "test"),
        (tmp_path / "saved/train", {}, "train"),
    ):
        train, val = splits_of(source, tmp_path / name, **options)
        assert sorted(train + val) == sorted(parts[name])
    train, val = splits_of(tmp_path / "saved", tmp_path / "b", max_tokens=5000, val_fraction=0.1)
    assert val == parts["validation"][: len(val)] and 0 < len(val) < 8 < len(train)
    with pytest.raises(InputError, match="has the splits train, validation, test"):
        splits_of(tmp_path / "saved", tmp_path / "c", split="dev2")


@pytest.mark.parametrize("suffix", ["parquet", "feather", "jsonl", "txt"])
def test_a_downloaded_data_set_is_read_without_its_card_its_metadata_and_its_test_split(tmp_path, documents, suffix):
    (folder := tmp_path / "set/data").mkdir(parents=True)
    for split, text in zip(("train", "validation", "test"), documents, strict=False):
        path = folder / f"{split}-00000-of-00001.{suffix}"
        if suffix == "feather":
            pyarrow.feather.write_feather(pa.table({"text": [text]}), path)
        else:
            path.write_bytes(
                {"parquet": as_parquet([text]), "jsonl": json.dumps({"text": text}).encode(), "txt": text.encode()}[
                    suffix
                ]
            )
    for name in ("README.md", "LICENSE", "dataset_infos.json", "data/metadata.json", "data/_SUCCESS"):
        (tmp_path / "set" / name).write_text('{"text": "about"}')
    assert splits_of(tmp_path / "set", tmp_path / "out") == ([documents[0]], [documents[1]])


def write_megatron(prefix, sequences, dtype):
    lengths = np.array([len(sequence) for sequence in sequences], "<i4")
    pointers = (np.cumsum(lengths, dtype="<i8") - lengths) * np.dtype(dtype).itemsize
    header = b"MMIDIDX\0\0" + struct.pack("<QBQQ", 1, {"<u2": 8, "<i4": 4}[dtype], len(lengths), len(lengths) + 1)
    index = header + lengths.tobytes() + pointers.tobytes() + np.arange(len(lengths) + 1, dtype="<i8").tobytes()
    prefix.with_suffix(".idx").write_bytes(index)
    np.concatenate(sequences).astype(dtype).tofile(prefix.with_suffix(".bin"))


@pytest.mark.parametrize("dtype", ["<u2", "<i4"])
def test_megatrons_files_are_read_and_their_end_is_held_out(tmp_path, dtype):
    rng = np.random.default_rng(0)
    sequences = [rng.integers(60, size=rng.integers(10, 40)) for _ in range(300)]
    write_megatron(prefix := tmp_path / "my_text_document", sequences, dtype)
    for path in (tmp_path, prefix, prefix.with_suffix(".idx")):
        assert ids_of(path, "train").tolist() == np.concatenate(sequences[:-3]).tolist()
        assert ids_of(path, "val").tolist() == np.concatenate(sequences[-3:]).tolist()
    assert fit(prefix, tmp_path / "run", {"model.vocab_size": 64}) == 0 and result(tmp_path / "run")["val_loss"] > 4
    write_megatron(tmp_path / "valid_text_document", sequences[:5], dtype)
    assert len(ids_of(tmp_path, "train")) == sum(map(len, sequences)) and len(ids_of(tmp_path, "val")) < 200
    prefix.with_suffix(".bin").write_bytes(b"cut")
    with pytest.raises(InputError, match="cut short"):
        open_corpus(str(prefix))


@pytest.mark.parametrize(
    ("dtype", "vocabulary"),
    [
        ("<u2", 4),
        ("<u2", 65),
        ("<u2", 50_257),
        ("<i4", 4),
        ("<i4", 500),
        ("<u4", 128_256),
        ("<i8", 500),
        ("<i8", 200_000),
    ],
)
def test_the_width_of_ids_without_a_header_is_recognised(tmp_path, dtype, vocabulary):
    ids = np.random.default_rng(0).integers(vocabulary, size=5001)
    for name in ("train.bin", "val.bin"):
        ids.astype(dtype).tofile(tmp_path / name)
    assert ids_of(tmp_path, "train").tolist() == ids.tolist()


@pytest.mark.parametrize(
    ("write", "message"),
    [(lambda f: np.save(f, np.arange(99)), "np.save"), (lambda f: f.write(stdlib_files()[5].read_bytes()), "text")],
)
def test_other_contents_under_those_names_are_refused(tmp_path, write, message):
    for name in ("train.bin", "val.bin"):
        with (tmp_path / name).open("wb") as file:
            write(file)
    with pytest.raises(InputError, match=message):
        open_corpus(str(tmp_path))


class FakeHub(BaseHTTPRequestHandler):
    """As much of the Hub's API as streaming needs. `server.fault()` gives the status of a failing reply."""

    def do_GET(self):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        parts, commits = unquote(urlparse(self.path).path).strip("/").split("/"), self.server.commits
        if status := self.server.fault(parts):
            return self.reply(status, b"busy")
        commit = next((part for part in parts if part in commits), self.server.main)
        files = commits[commit]
        if "resolve" in parts:
            if (content := files.get(parts[-1])) is None:
                return self.reply(404, b"", {"X-Error-Code": "EntryNotFound", "X-Repo-Commit": commit})
            first, _, last = self.headers.get("Range", "bytes=0-").removeprefix("bytes=").partition("-")
            part = content[int(first) : int(last or len(content)) + 1]
            headers = {"X-Repo-Commit": commit, "ETag": hashlib.sha1(content).hexdigest()}
            return self.reply(206 if "Range" in self.headers else 200, part, headers)
        answer = {"id": "me/texts", "sha": commit, "siblings": [{"rfilename": name} for name in files]}
        if "tree" in parts or "paths-info" in parts:
            if "tree" in parts and parts[-1] not in (commit, "main"):
                return self.reply(404, b"", {"X-Error-Code": "EntryNotFound"})
            answer = [{"type": "file", "path": name, "size": len(raw), "oid": "0"} for name, raw in files.items()]
            answer = answer if "tree" in parts else []
        return self.reply(200, json.dumps(answer).encode())

    do_HEAD = do_POST = do_GET

    def reply(self, status, body, headers=None):
        self.send_response(status)
        for name, value in ({"Content-Length": len(body)} | (headers or {})).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(b"" if self.command == "HEAD" else body)

    def log_message(self, *_):
        pass


# The libraries' own waits are skipped, and so are their requests to any host but the one given.
PREPARE_FROM = """
import sys, time, datasets
time.sleep = lambda _: None
datasets.config.USE_PARQUET_EXPORT = datasets.config.HF_UPDATE_DOWNLOAD_COUNTS = False
datasets.config.STREAMING_READ_MAX_RETRIES = datasets.config.STREAMING_OPEN_MAX_RETRIES = 1
from lit_adana.cli import main
from lit_adana.data.preparing import encoding
encoding._BATCH_PIECES = 10
sys.exit(main(["prepare", "me/texts", "--tokenizer=bytes", *sys.argv[1:]]))
"""


def test_a_hub_that_fails_in_bursts_and_changes_gives_the_shards_of_a_healthy_one(tmp_path, documents, corpus):
    old, new = "a" * 40, "b" * 40
    server = ThreadingHTTPServer(("127.0.0.1", 0), FakeHub)
    server.commits = {
        commit: {f"train-{part}.parquet": as_parquet(texts[100 * part : 100 * part + 100]) for part in range(3)}
        for commit, texts in ((old, documents), (new, documents[::-1]))
    }
    server.main, asked = old, []
    threading.Thread(target=server.serve_forever, daemon=True).start()

    def bursts(parts):
        """Eight faults in a row at the start and at each file; then the last file is withdrawn for good."""
        asked.append(name := parts[-1] if parts[-1].endswith(".parquet") else "api")
        if asked.count(name) <= 8:
            return (429, 500, 503)[len(asked) % 3]
        return 403 if name == "train-2.parquet" and server.main == old else None

    def run(status=0):
        flags = ["--val_fraction=0.1", "--shard_tokens=20000"]
        environment = {"HF_ENDPOINT": f"http://127.0.0.1:{server.server_port}", "HF_HOME": str(tmp_path / "home")}
        environment |= {
            "HF_HUB_CACHE": str(tmp_path / "home/hub"),
            "HF_HUB_DISABLE_TELEMETRY": "1",
            "NO_PROXY": "127.0.0.1",
        }
        return finish(start(["-c", PREPARE_FROM, "--out", tmp_path / "out", *flags], **environment), status)

    server.fault = bursts
    try:
        said = run(status=2)
        assert "Trying again" in said and "Run the same command again" in said
        server.main = new
        run()
    finally:
        server.shutdown()
    assert open_corpus(str(tmp_path / "out")).fingerprint == open_corpus(str(corpus)).fingerprint
    assert json.loads((tmp_path / "out/manifest.json").read_text())["revision"] == old
