import bz2
import csv
import gzip
import io
import json
import lzma
import random
import re
import shutil

import numpy as np
import pytest
import zstandard
from hypothesis import given
from hypothesis import strategies as st
from support import finish, start
from support.corpora import as_parquet, ids_of, texts_of

from lit_adana.cli import main
from lit_adana.data.loading.corpus import open_corpus
from lit_adana.data.prepare import prepare
from lit_adana.data.preparing import encoding, readers, tokenizers
from lit_adana.data.preparing import hub as hub_source
from lit_adana.errors import InputError

DOCUMENTS = ['Café, "quoted"; more', "two\n\nlines\tand a tab", "<|endoftext|> is text", "=1+1", "NaN", "last €"]
LINES = "".join(json.dumps({"id": i, "text": text}, ensure_ascii=False) + "\n" for i, text in enumerate(DOCUMENTS))


def as_csv(delimiter=",", header=("id", "text")):
    file = io.StringIO()
    csv.writer(file, delimiter=delimiter).writerows([header, *enumerate(DOCUMENTS)])
    return file.getvalue()


def prepared(tmp_path, name, content, **options):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return prepare(str(tmp_path / name), tmp_path / "out", **{"tokenizer": "bytes"} | options)


@pytest.fixture(scope="module")
def gpt2(hub):
    return tokenizers.load_tokenizer("gpt2")


def with_a_long_window(content):
    """As `zstd --long=31` writes a stream."""
    long = zstandard.ZstdCompressionParameters(window_log=31)
    stream = zstandard.ZstdCompressor(compression_params=long).compressobj()
    return stream.compress(content) + stream.flush()


FORMS = {
    "plain.jsonl": LINES,
    "bom.jsonl": LINES.encode("utf-8-sig"),
    "utf16.jsonl": LINES.encode("utf-16"),
    "unmarked-be.jsonl": LINES.encode("utf-16-be"),
    "utf32.jsonl": LINES.encode("utf-32"),
    "crlf.jsonl": "\r\n" + LINES.replace("\n", "\r\n \r\n"),
    "no-newline.NDJSON": LINES.strip(),
    "case.JSONL": LINES.replace('"text"', '"Text"'),
    "packed.jsonl.GZ": gzip.compress(LINES.encode("utf-16")),
    "frames.jsonl.zst": b"".join(zstandard.compress(line.encode()) for line in LINES.splitlines(True)),
    "long-window.jsonl.zst": with_a_long_window(LINES.encode()),
    "skippable-frame.jsonl.zst": b"\x50\x2a\x4d\x18\x02\0\0\0ab" + zstandard.compress(LINES.encode()),
    "packed.jsonl.bz2": bz2.compress(LINES.encode()),
    "packed.jsonl.xz": lzma.compress(LINES.encode()),
    "lines.json": LINES,
    "array.json": json.dumps([{"text": text} for text in DOCUMENTS], indent=2),
    "strings.json": json.dumps(DOCUMENTS),
    "comma.csv": as_csv(),
    "excel.CSV": ("sep=;\r\nMy export\r\n\r\n" + as_csv(";", ("id", " TEXT "))).encode("utf-8-sig"),
    "spaced.csv": "id, text\n" + re.sub(r"(?m)^(\d),", r"\1, ", as_csv().partition("\n")[2]),
    "tabs.tsv": as_csv("\t").encode("utf-16"),
    "fineweb.parquet": as_parquet(DOCUMENTS),
    "case.PARQUET": as_parquet(DOCUMENTS, "TEXT"),
}


@pytest.mark.parametrize("name", FORMS)
def test_the_same_documents_give_the_same_tokens(tmp_path, name):
    prepared(tmp_path, name, FORMS[name], val_fraction=1e-9)
    assert (texts_of(tmp_path / "out", "train"), texts_of(tmp_path / "out", "val")) == (DOCUMENTS[:-1], DOCUMENTS[-1:])


@given(st.lists(st.text(min_size=1).filter(str.strip), max_size=6), st.integers(1, 40), st.sampled_from([None, 1]))
def test_json_is_read_whole_wherever_the_reads_end(texts, size, indent):
    class Trickle(io.StringIO):
        def read(self, _):
            return super().read(size)

    records = [{"n": -1.5e10, "ok": True, "text": text} for text in texts]
    assert [record for _, record in readers._json_records(Trickle(json.dumps(records, indent=indent)), "f")] == records


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.jsonl", LINES.encode("cp1252"), r"a\.jsonl is not valid UTF-8.*--encoding"),
        ("a.jsonl", LINES + '\n{"text": "cut\n' + LINES, r"a\.jsonl, line 8: broken JSON"),
        ("a.json", '[{"text": "a"},\n', "never closed"),
        ("a.json", '{"text":' * 100_000, "nested too deeply"),
        ("a.jsonl", '{"body": "x", "id": 1}', "line 1: no column 'text'. The columns are 'body', 'id'"),
        ("a.jsonl", '{"text": 5}', "line 1: found a int"),
        ("a.csv", "id;body\n1;x\n", "The columns are 'id', 'body'"),
        ("a.csv", "id,text\n1,fine\n2,not, quoted\n", "line 3: 3 fields"),
        ("a.csv", 'id,text\n1,"never closed\n2,x\n', "line 2: broken CSV"),
        ("a.parquet", as_parquet(DOCUMENTS, "body"), "The columns are 'body', 'id'"),
        ("a.parquet", as_parquet(DOCUMENTS)[:-20], "not a readable Parquet"),
        ("a.jsonl.gz", gzip.compress(LINES.encode())[:-12], "cut short"),
        ("a.jsonl.zst", zstandard.compress(LINES.encode())[:-12], "cut short"),
        ("a.jsonl.zst", zstandard.compress(LINES.encode()) + b"not a frame", r"a\.jsonl\.zst is damaged"),
        ("a.jsonl.bz2", bz2.compress(LINES.encode())[:20] + bytes(200), r"a\.jsonl\.bz2 is damaged"),
        ("unpacked.jsonl.gz", LINES, "correct its name"),
        ("packed.jsonl", gzip.compress(LINES.encode()), "its name must say so"),
        ("a.bin", bytes(range(256)), "is not text"),
        ("a.txt", " \n", "only 0 tokens"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_bad_input_is_named(tmp_path, name, content, message):
    with pytest.raises(InputError, match=message):
        prepared(tmp_path, name, content)


@pytest.mark.parametrize(("name", "head"), [("a.jsonl", '{"text": "'), ("a.csv", 'text\n"'), ("a.csv", "text\n")])
def test_a_record_past_the_limit_is_refused_without_reading_on(tmp_path, monkeypatch, name, head):
    monkeypatch.setattr(readers, "RECORD_LIMIT", 1 << 20)
    with pytest.raises(InputError, match=r"line \d: a record is longer than the limit of 1 Mi"):
        prepared(tmp_path, name, (head + "x" * (8 << 20)).encode() + b"\xff")  # reading to the end would fail


def test_a_legacy_code_page_is_read_on_request_after_a_refusal(tmp_path):
    with pytest.raises(InputError, match="--encoding"):
        prepared(tmp_path, "a.csv", as_csv().encode("cp1252"))
    prepared(tmp_path, "a.csv", as_csv().encode("cp1252"), encoding="cp1252", val_fraction=1e-9)
    assert texts_of(tmp_path / "out", "train") == DOCUMENTS[:-1]


def test_a_folder_counts_what_it_skips(tmp_path, capsys):
    files = {"b/one.txt": b"first\r\nfile", "c.md": "second é".encode("utf-16"), "empty.txt": b"", ".hidden": b"no"}
    files |= {"picture.png": b"\x89PNG\r\n", "blob": random.Random(0).randbytes(99)}
    files["rows.jsonl"] = b'{"text": null}\n{"text": ""}\n{"text": "half \\ud83d pair"}'
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(content)
    command = ["prepare", str(tmp_path), "--out", str(tmp_path / "out"), "--tokenizer=bytes", "--val_fraction=1e-9"]
    assert main(command) == main(command) == 0
    assert "3 documents. Skipped 3 empty documents and 2 binary files" in capsys.readouterr().out
    out = tmp_path / "out"
    assert texts_of(out, "train") + texts_of(out, "val") == ["first\nfile", "second é", "half \ufffd pair"]
    assert main([*command, "--max_tokens=9"]) == 2 and "another max_tokens" in capsys.readouterr().err


def test_validation_is_split_by_document_whatever_the_order(tmp_path, corpus, documents):
    train, val = texts_of(corpus, "train"), texts_of(corpus, "val")
    assert sorted(train + val) == sorted(documents) and 15 < len(val) < 45
    prepared(tmp_path, "a.json", json.dumps(documents[::-1]), val_fraction=0.1)
    assert texts_of(tmp_path / "out", "val") == val[::-1]


@given(st.lists(st.text("ab", min_size=3, max_size=30), min_size=1, max_size=4), st.sampled_from([0.01, 0.5]))
def test_neither_split_is_ever_empty_and_no_token_is_lost(tmp_path_factory, texts, fraction):
    folder = tmp_path_factory.mktemp("tiny")
    texts = list(dict.fromkeys(texts))  # a copy of a validation document is left out
    manifest = prepared(folder, "a.json", json.dumps(texts), val_fraction=fraction, shard_tokens=40)
    train, val = (ids_of(folder / "out", split) for split in ("train", "val"))
    assert len(train) >= 2 and len(val) == manifest["val_tokens"] >= 2
    assert sorted([*train, *val]) == sorted([*"".join(texts).encode(), *[256] * len(texts)])


def test_gpt2(gpt2, tmp_path):
    from huggingface_hub import hf_hub_download

    assert gpt2.encode("Hello world").tolist() == [15496, 995]
    assert gpt2.encode("<|endoftext|>").tolist() == [27, 91, 437, 1659, 5239, 91, 29]
    assert (gpt2.vocab_size, gpt2.end_of_text) == (50257, 50256)
    shutil.copy(hf_hub_download("openai-community/gpt2", "vocab.json"), tmp_path)
    local = tokenizers.load_tokenizer(str(tmp_path))
    assert local.encode(LINES).tolist() == gpt2.encode(LINES).tolist()


def test_a_long_text_file_gives_the_tokens_of_the_whole(gpt2, tmp_path, documents):
    text = "".join(f"{document}{gap}" for document in documents for gap in ("\n\n", " \n  ", "'s\n")) * 6
    (tmp_path / "long.txt").write_text(text, encoding="utf-8")
    pieces = list(readers.read_file(tmp_path / "long.txt", "text", None))
    assert len(pieces) > 10 and [piece.last for piece in pieces].count(True) == 1
    assert np.array_equal(np.concatenate([gpt2.encode(piece.text) for piece in pieces]), gpt2.encode(text))


def test_ids_above_65535_survive(tmp_path, monkeypatch):
    wide = tokenizers.Tokenizer("wide", 200_001, 200_000, lambda text: np.array([ord(c) * 1000 for c in text]))
    monkeypatch.setattr("lit_adana.data.prepare.load_tokenizer", lambda _: wide)
    prepared(tmp_path, "a.json", '["abc", "zz"]', val_fraction=1e-9)
    assert ids_of(tmp_path / "out", "train").tolist() == [97_000, 98_000, 99_000, 200_000]
    assert np.fromfile(tmp_path / "out" / "train_000000.bin", "<i4", 4).tolist() == [20240801, 7, 4, 0]


@pytest.fixture
def fineweb(tmp_path, documents, monkeypatch):
    """Local Parquet files, streamed by `datasets` as the Hub's would be."""
    (folder := tmp_path / "hub").mkdir()
    for part in range(3):
        (folder / f"train-{part}.parquet").write_bytes(as_parquet(documents[100 * part : 100 * part + 100]))
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    monkeypatch.setattr("datasets.config.HF_HUB_OFFLINE", True)
    return folder


def test_the_fineweb_preset_streams(fineweb, tmp_path, corpus, monkeypatch):
    import datasets

    real, asked = datasets.load_dataset, []

    def local(name, subset, **options):
        asked.append((name, subset, options))
        return real(str(fineweb), split="train", streaming=True)

    monkeypatch.setattr(datasets, "load_dataset", local)
    monkeypatch.setattr(hub_source.Hub, "_commit", lambda _: "abc")
    prepare("fineweb", tmp_path / "out", tokenizer="bytes", val_fraction=0.1)
    assert asked == [
        ("HuggingFaceFW/fineweb", "sample-100BT", {"split": "train", "streaming": True, "revision": "abc"})
    ]
    assert texts_of(tmp_path / "out", "train") == texts_of(corpus, "train")


@pytest.mark.parametrize("fault", [InputError("HTTP 429"), KeyboardInterrupt()], ids=["failure", "interrupt"])
@pytest.mark.parametrize("prefix", ["", "hf:"])
def test_an_interrupted_prepare_goes_on_where_it_stopped(fineweb, tmp_path, corpus, monkeypatch, prefix, fault):
    monkeypatch.setattr(encoding, "_BATCH_PIECES", 7)
    monkeypatch.setattr(encoding, "cores", lambda: 1)
    monkeypatch.setattr("lit_adana.data.preparing.writing._SECONDS_BETWEEN_SAVES", 0)
    real, seen = readers.document_of, []

    def flaky(*arguments):
        seen.append(None)
        if len(seen) in (170, 290):
            raise fault
        return real(*arguments)

    monkeypatch.setattr(hub_source if prefix else readers, "document_of", flaky)
    options = {"tokenizer": "bytes", "val_fraction": 0.1, "shard_tokens": 20_000}
    for _ in range(2):
        with pytest.raises(type(fault)):
            prepare(f"{prefix}{fineweb}", tmp_path / "out", **options)
        with pytest.raises(InputError, match="partly prepared"):
            open_corpus(str(tmp_path / "out"))
        with (tmp_path / "out" / "val_000000.bin").open("ab") as file:
            file.write(b"written after the last save")
    assert prepare(f"{prefix}{fineweb}", tmp_path / "out", **options)["documents"] == 300
    assert open_corpus(str(tmp_path / "out")).fingerprint == open_corpus(str(corpus)).fingerprint
    assert len(seen) < 290 + 200


def test_max_tokens_ends_a_parquet_stream_and_the_process(fineweb, tmp_path):
    command = ["prepare", f"hf:{fineweb}", "--out", tmp_path / "out", "--tokenizer=bytes", "--max_tokens=1000"]
    finish(start(["-m", "lit_adana", *command]))
    assert len(ids_of(tmp_path / "out", "train")) + len(ids_of(tmp_path / "out", "val")) == 1000


@pytest.mark.slow
@pytest.mark.parametrize("name", ["big.txt", "big.jsonl"])
def test_memory_does_not_grow_with_the_corpus(gpt2, tmp_path, documents, name):
    block = "".join(json.dumps({"text": " ".join(documents[i : i + 20])}) + "\n" for i in range(250)).encode()
    script = "import sys; from lit_adana.cli import main; main(sys.argv[1:]); print(open('/proc/self/status').read())"
    peaks = []
    for size in (10**8, 10**9):
        with (tmp_path / name).open("wb") as file:
            file.writelines([block] * (size // len(block)))
        output = finish(start(["-c", script, "prepare", tmp_path / name, "--out", tmp_path / str(size)]))
        peaks.append(int(re.search(r"VmHWM:\s+(\d+)", output)[1]))
    for file in tmp_path.rglob("*.*"):
        file.unlink()
    print(f"peak memory in kB: {peaks}")
    assert peaks[1] < 1.2 * peaks[0]


def test_a_stray_nul_does_not_make_text_binary(tmp_path):
    texts = [text + " and more" * 20 for text in ("Café\0", "Thé")]
    for index, text in enumerate(texts):
        (tmp_path / f"{index}.txt").write_text(text, encoding="utf-8")
    prepare(str(tmp_path), tmp_path / "out", tokenizer="bytes")
    assert sorted(texts_of(tmp_path / "out", "train") + texts_of(tmp_path / "out", "val")) == texts


def test_a_very_long_run_of_spaces_is_encoded(gpt2):
    assert gpt2.encode(" " * 2_000_000 + "a").tolist() == [220] * 1_999_999 + [257]  # " ", then " a"
