"""Held-out text, and what is no text, never reaches training."""

import csv
import io
import json
import random
import tarfile
from types import SimpleNamespace

import numpy as np
import pytest

from lit_adana.data.loading.corpus import open_corpus
from lit_adana.data.prepare import prepare
from lit_adana.data.preparing import hub, readers
from lit_adana.errors import InputError


def texts(seed, count=30):
    rng = random.Random(seed)
    return ["".join(rng.choices("abcdef", k=40)) for _ in range(count)]


def write(path, documents):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(json.dumps({"text": text}) + "\n" for text in documents))
    return str(path)


def documents_of(folder):
    corpus = open_corpus(str(folder))
    joined = ["".join(chr(token) for shard in own for token in shard.ids()) for own in (corpus.train, corpus.val)]
    return [text.split(chr(256))[:-1] for text in joined]


@pytest.mark.parametrize(
    "names",
    [
        ("train.jsonl", "validation.jsonl", "test.jsonl"),
        ("train/0.jsonl", "dev/0.jsonl", "test/0.jsonl"),
        ("data/c4-train.00.json", "data/c4-valid.00.json", "data/c4-test.00.json"),
        ("corpus.jsonl", "val.jsonl", "test.jsonl"),
    ],
)
@pytest.mark.parametrize("stray", ["notes.txt", "scripts/download.sh", "docs/cover.html"])
def test_a_stray_file_moves_no_split(names, stray, tmp_path):
    for seed, name in enumerate(names):
        write(tmp_path / "source" / name, texts(seed))
    write(tmp_path / "source" / stray, ["stray"])
    prepare(str(tmp_path / "source"), tmp_path / "out", tokenizer="bytes")
    train, val = documents_of(tmp_path / "out")
    assert set(texts(0)) <= set(train) and val == texts(1) and set(train).isdisjoint(texts(2))


def test_a_stray_that_may_be_data_is_refused_and_books_are_taken_whatever_their_titles(tmp_path):
    for seed, name in enumerate(["train", "test", "more"]):
        write(tmp_path / f"set/{name}.jsonl", texts(seed))
    with pytest.raises(InputError, match=r"more\.jsonl names no split"):
        prepare(str(tmp_path / "set"), tmp_path / "refused", tokenizer="bytes")
    (tmp_path / "books").mkdir()
    for title, text in zip(["The Last Train", "A Test of Faith", "Rivers"], texts(0), strict=False):
        (tmp_path / f"books/{title}.txt").write_text(text)
    assert prepare(str(tmp_path / "books"), tmp_path / "out", tokenizer="bytes")["documents"] == 3


@pytest.mark.parametrize("seed", range(9))
def test_no_copy_of_a_validation_document_is_trained_on_and_nothing_else_is_lost(seed, tmp_path):
    """The validation set is the source's own, or is drawn, or is the tail. Then more is appended."""
    rng, pool, out = random.Random(seed), texts(seed, 60), tmp_path / "out"
    given = rng.choices(pool, k=80)
    write(tmp_path / "source/train.jsonl", given)
    if seed % 3 == 0:
        write(tmp_path / "source/val.jsonl", rng.sample(pool, 10))
    options = {"tokenizer": "bytes", "val_fraction": 0.2 if seed % 3 == 1 else 1e-9, "shard_tokens": 500}
    prepare(str(tmp_path / "source"), out, **options)
    prepare(write(tmp_path / "more.jsonl", pool), out, append=True, **options)
    train, val = map(set, documents_of(out))
    assert val and train.isdisjoint(val) and (train | val == set(pool) or seed % 3 == 1) and train | val >= set(given)


@pytest.mark.parametrize("scanned", [7, 64, 1000])
def test_copies_of_the_tail_are_dropped_wherever_the_scan_is_cut(scanned, tmp_path, monkeypatch):
    """A long document that only ends like the tail is no copy."""
    monkeypatch.setattr("lit_adana.data.shards._SCANNED", scanned)
    tail, others = "the end.", ["x" * length + "the end." for length in range(1, 70)]
    source = write(tmp_path / "a.jsonl", [text for other in others for text in (other, tail)])
    prepare(source, tmp_path / "out", tokenizer="bytes", val_fraction=1e-9, shard_tokens=500)
    assert documents_of(tmp_path / "out") == [others, [tail]] and not list(tmp_path.rglob("sifted*"))


def test_the_end_of_a_markdown_fence_is_no_row(tmp_path):
    (tmp_path / "a.csv").write_text("\n".join(["```csv", "text", *texts(0), "```"]))
    with pytest.raises(InputError, match="Markdown fence"):
        prepare(str(tmp_path / "a.csv"), tmp_path / "out", tokenizer="bytes")


def test_a_copy_that_is_read_in_pieces_is_left_out_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(readers, "_WHOLE_TEXT_LIMIT", 1 << 17)
    books = [" ".join(texts(seed, 5000)) for seed in range(2)]
    for name, book in (("val/a", books[0]), ("train/a", books[0]), ("train/b", books[1])):
        (file := tmp_path / f"source/{name}.txt").parent.mkdir(parents=True, exist_ok=True)
        file.write_text(book)
    prepare(str(tmp_path / "source"), tmp_path / "out", tokenizer="bytes")
    assert documents_of(tmp_path / "out") == [books[1:], books[:1]]


@pytest.mark.filterwarnings("ignore:The corpus leaves out")
@pytest.mark.parametrize("ids", ["input_ids", "tokens"])
@pytest.mark.parametrize("other", ["token_type_ids", "position_ids", "segment_ids", "special_tokens_mask"])
def test_what_a_tokenizer_gives_beside_the_ids_is_no_token_file(ids, other, tmp_path):
    for name in (f"train_{ids}", f"train_{other}", f"val_{ids}", f"val_{other}"):
        np.save(tmp_path / name, np.arange(500, dtype="u2"))
    corpus = open_corpus(str(tmp_path))
    assert [shard.path.stem for shard in corpus.train + corpus.val] == [f"train_{ids}", f"val_{ids}"]


def read(path):
    return [piece.text for piece in readers.read_file(path, "text", None)]


@pytest.mark.parametrize("closing", ['24"', "no quote"])
@pytest.mark.parametrize("row", ["{index}\t{text}", "{text}\t{index}"])
def test_stray_quotes_in_a_tsv_are_text(row, closing, tmp_path):
    rows = texts(0)
    rows[3], rows[9] = '"Never closed', closing
    lines = [row.format(index="id", text="text"), *(row.format(index=n, text=text) for n, text in enumerate(rows))]
    (tmp_path / "a.tsv").write_text("\n".join(lines))
    assert read(tmp_path / "a.tsv") == rows


def test_stray_quotes_in_one_column_are_refused(tmp_path):
    rows = texts(0)
    rows[3], rows[9] = '"Never closed', '24"'
    (tmp_path / "a.csv").write_text("\n".join(["text", *rows]))
    with pytest.raises(InputError, match=r"lines 5 to 11.*stray quote"):
        read(tmp_path / "a.csv")


@pytest.mark.parametrize("seed", range(40))
def test_what_a_csv_writer_wrote_is_read_back(seed, tmp_path):
    rng = random.Random(seed)
    rows = ["a" + "".join(rng.choices(['"', "\t", "\n", ",", *"bcdefgh"], k=6)) + "z" for _ in range(8)]
    columns = rng.choice([["text"], ["id", "text"]])
    with (tmp_path / "a.csv").open("w", newline="") as file:
        writer = csv.DictWriter(
            file, columns, extrasaction="ignore", delimiter=rng.choice(",\t") if columns[1:] else ","
        )
        writer.writeheader()
        writer.writerows({"id": index, "text": text} for index, text in enumerate(rows))
    assert read(tmp_path / "a.csv") == rows


def archive(members, mode="w"):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode=mode) as tar:
        for name, content in members.items():
            (member := tarfile.TarInfo(name)).size = len(content)
            tar.addfile(member, io.BytesIO(content))
    return file.getvalue()


def test_archives_of_texts_of_tables_and_of_archives(tmp_path):
    inner = archive({f"{index}.txt": text.encode() for index, text in enumerate(texts(0))}, "w:xz")
    members = {"web/README.md": b"About", "web/._0.xz": b"x", "web/0_data.xz": inner, "web/logo.png": b"\x89PNG"}
    members |= {"../more.jsonl": b'{"text": "last"}', "web/long.txt": b"word " * 50_000}
    (tmp_path / "web.tgz").write_bytes(archive(members, "w:gz"))
    assert read(tmp_path / "web.tgz") == [*texts(0), "last", "word " * 50_000]
    assert [path.name for path in tmp_path.iterdir()] == ["web.tgz"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (archive({"set/train/0.txt": b"a", "set/test/0.txt": b"b"}), "held out"),
        (archive({"0.txt": b"a", "1.txt": b"b"})[:1024], "cut short"),
        (archive({"0.txt": b"a" * 5000})[:3000], "cut short"),
        (archive({"0.jsonl": b"{broken"}), r"a\.tar/0\.jsonl, line 1"),
    ],
    ids=["splits", "between members", "in a member", "broken member"],
)
def test_an_archive_that_cannot_be_taken_whole_is_refused(content, cause, tmp_path):
    (tmp_path / "a.tar").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read(tmp_path / "a.tar")


@pytest.mark.parametrize("dtype", ["<u2", "<u4"])
@pytest.mark.parametrize("beside", [(".index", ".metadata"), (".index",), (".metadata",)])
def test_datatroves_tokens(dtype, beside, tmp_path):
    ids, path = np.arange(4000).astype(dtype), tmp_path / "00000_shuffled.ds"
    ids.tofile(path)
    np.arange(100, 4001, 100, dtype="<u8").tofile(f"{path}.index") if ".index" in beside else None
    if ".metadata" in beside:
        path.with_suffix(".ds.metadata").write_text(f"gpt2|{ids.itemsize}\n4000\n4.00 kT")
    corpus = open_corpus(str(tmp_path))
    assert np.concatenate([corpus.train[0].ids(), corpus.val[0].ids()]).tolist() == ids.tolist()
    assert corpus.val[0].tokens == (100 if ".index" in beside else 64)
    with pytest.raises(InputError, match="datatrove's token ids"):
        prepare(str(tmp_path), tmp_path / "out", tokenizer="bytes")
    path.write_bytes(ids.tobytes()[: ids.nbytes - 200])
    with pytest.raises(InputError, match=r"[Cc]opy"):
        open_corpus(str(tmp_path))


def test_a_hub_that_keeps_dropping_the_connection_has_one_deadline(monkeypatch):
    """Each try of the library's takes a minute, and it would make twenty for each of ours."""
    config, clock = pytest.importorskip("datasets").config, SimpleNamespace(now=0.0)

    def sleep(seconds):
        clock.now += seconds

    def dropping(source):
        source._at["revision"] = "abc"
        sleep(60 * config.STREAMING_READ_MAX_RETRIES)
        raise ConnectionError("dropped")
        yield

    monkeypatch.setattr(hub, "time", SimpleNamespace(sleep=sleep, monotonic=lambda: clock.now))
    monkeypatch.setattr(hub.Hub, "_stream", dropping)
    with pytest.raises(InputError, match="dropped"):
        list(hub.Hub("owner/name", None, "train", "text", None).pieces(None))
    assert 13 * 60 < clock.now <= 16 * 60 and config.STREAMING_READ_MAX_RETRIES == 20
