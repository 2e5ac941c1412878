"""Every file, row and document is either used, or named in what the command prints."""

import json
import os
import pickle
import random
import shutil
import warnings
from collections import OrderedDict

import numpy as np
import pytest
from support import TESTS
from support.corpora import texts_in, written

from lit_adana.data.loading.corpus import open_corpus
from lit_adana.data.prepare import prepare
from lit_adana.data.preparing import parts
from lit_adana.errors import InputError

WORDS = ["web", "train", "val", "test", "README", "LICENSE", "metadata", "masks", "full_length", ".cache", "dev-notes"]


def all_text(folder):
    return b"".join(texts_in(folder, "train") + texts_in(folder, "val")).decode(errors="ignore")


def random_names(rng, suffixes):
    paths = ("/".join(rng.choices(WORDS, k=rng.randint(1, 2))) + rng.choice(suffixes) for _ in range(rng.randint(2, 7)))
    return sorted(set(paths))


def is_named(file, said):
    return any(f"{path}{end}" in said for path in (file, file.parent) for end in ",\n")


@pytest.mark.parametrize("seed", range(40))
def test_each_file_of_a_folder_is_read_or_named(tmp_path, capsys, seed):
    rng, texts = random.Random(seed), {}
    for name in random_names(rng, [".txt", ".jsonl", ".md", ".csv", ".png"]):
        (file := tmp_path / "source" / name).parent.mkdir(parents=True, exist_ok=True)
        texts[file] = text = f"text {len(texts)} of seed {seed}."
        forms = {".jsonl": json.dumps({"text": text}), ".csv": f"text\n{text}"}
        file.write_bytes(b"\x89PNG" if file.suffix == ".png" else forms.get(file.suffix, text).encode())
    written(tmp_path / "source" / rng.choice(["train.jsonl", "z.jsonl"]), [f"filler {n}" for n in range(50)])
    texts.pop(tmp_path / "source/train.jsonl", None)
    try:
        prepare(str(tmp_path / "source"), tmp_path / "out", tokenizer="bytes", val_fraction=0.3)
    except InputError as error:
        assert "names no split" in str(error) and str(tmp_path) in str(error)
        return
    said, corpus = capsys.readouterr().err, all_text(tmp_path / "out")
    assert [file for file, text in texts.items() if (text in corpus) == is_named(file, said)] == []


@pytest.mark.parametrize("seed", range(40))
def test_each_token_file_is_read_or_named(tmp_path, seed):
    files = [tmp_path / name for name in random_names(random.Random(seed), [".npy", ".npy", ".npy", ".bin"])]
    for file in files:
        file.parent.mkdir(parents=True, exist_ok=True)
        (np.arange(3000) % 1000).astype("<u2").tofile(file)
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            corpus = open_corpus(str(tmp_path))
        except InputError as error:
            assert str(tmp_path) in str(error)
            return
    used = {shard.path for shard in corpus.train + corpus.val}
    said = "".join(str(each.message) for each in caught if "leaves out" in str(each.message))
    assert [file for file in files if (file in used) == (f"{file}," in said)] == []


def test_rows_and_tokens_that_are_left_out_are_counted(tmp_path, capsys):
    (tmp_path / "a.csv").write_text("An export\ntext\none\ntext\ntwo\n" + "x" * 99)
    prepare(str(tmp_path / "a.csv"), tmp_path / "out", tokenizer="bytes", max_tokens=20)
    assert "cut short: 88." in capsys.readouterr().err
    prepare(str(tmp_path / "a.csv"), tmp_path / "whole", tokenizer="bytes")
    assert "1 lines above the header, and 1 repeats" in capsys.readouterr().err
    manifest = prepare(
        written(tmp_path / "b.jsonl", map(str, range(900))), tmp_path / "whole", tokenizer="bytes", append=True
    )
    assert f"is complete: {903 - manifest['documents']}." in capsys.readouterr().err


@pytest.mark.parametrize("marker", ["<|endoftext|>", "</s>", "<|end_of_text|>"])
def test_a_marker_that_is_spelt_out_is_pointed_out(tmp_path, capsys, marker):
    (tmp_path / "tales.txt").write_text(f"\n{marker}\n".join(["Once upon a time."] * 9))
    prepare(str(tmp_path / "tales.txt"), tmp_path / "out", tokenizer="bytes")
    assert f"{marker} is encoded as ordinary text" in capsys.readouterr().err


def test_the_advice_on_markers_works(tmp_path, capsys, hub):
    (tmp_path / "tales.txt").write_text("<|endoftext|>".join(f"Once upon a time, {n}." for n in range(9)))
    prepare(str(tmp_path / "tales.txt"), tmp_path / "out", tokenizer="openai-community/gpt2")
    corpus = open_corpus(str(tmp_path / "out"))
    assert sum((shard.ids() == 50_256).sum() for shard in corpus.train + corpus.val) == 9
    assert "ordinary text" not in capsys.readouterr().err


@pytest.mark.parametrize("seed", range(12))
def test_appends_end_with_every_document_once(documents, tmp_path, seed):
    """Whatever the limits were, and wherever the files have gone in between."""
    rng, folder, out = random.Random(seed), tmp_path / "texts", tmp_path / "out"
    options = {"tokenizer": "bytes", "val_fraction": 1e-9, "append": True}
    for start in range(0, 300, 100):
        written(folder / f"{rng.random()}.jsonl", documents[start : start + 100])
        prepare(f"{folder}{rng.choice(['', '/'])}", out, max_tokens=rng.randint(3000, 20_000) + 220 * start, **options)
        folder = folder.rename(tmp_path / f"moved-{start}") if rng.random() < 0.5 else folder
    prepare(str(folder), out, **options)
    found = [text for split in ("train", "val") for text in texts_in(out, split)]
    assert len(found) == 300 and len(set(found) & {text.encode() for text in documents}) >= 297


def test_an_append_refuses_what_it_cannot_tell_from_what_it_has(documents, tmp_path):
    source, out = tmp_path / "texts/a.jsonl", tmp_path / "out"
    written(source, documents * 4)
    prepare(str(source), out, tokenizer="bytes")
    with pytest.raises(InputError, match="by its column 'text'"):
        prepare(str(source), out, tokenizer="bytes", column="title", append=True)
    before, content = source.stat(), bytearray(source.read_bytes())
    content[content.index(b"a", len(content) // 2)] = ord("b")
    (tmp_path / "variant.jsonl").write_bytes(content)
    assert prepare(str(tmp_path / "variant.jsonl"), out, tokenizer="bytes", append=True)["documents"] > 2300
    source.write_bytes(content)
    os.utime(source, ns=(before.st_atime_ns, before.st_mtime_ns))
    with pytest.raises(InputError, match="has changed"):
        prepare(str(source), out, tokenizer="bytes", append=True)


def test_moved_files_that_differ_only_in_the_middle_are_not_added_again(tmp_path):
    (texts := tmp_path / "texts").mkdir()
    for name in "ab":
        (texts / f"{name}.txt").write_text("same " * 20_000 + name + " same" * 20_000)
    before = prepare(str(texts), tmp_path / "out", tokenizer="bytes")
    moved = texts.rename(tmp_path / "moved")
    assert prepare(str(moved), tmp_path / "out", tokenizer="bytes", append=True) == before


def test_an_append_looks_at_a_file_equally_often_after_any_number_of_appends(documents, tmp_path, monkeypatch):
    looks, place = [], parts._place
    monkeypatch.setattr(parts, "_place", lambda path: looks.append(path.name) or place(path))
    counts = []
    for index in range(6):
        written(tmp_path / f"texts/{index}.jsonl", documents[40 * index : 40 * index + 40])
        looks.clear()
        prepare(str(tmp_path / "texts"), tmp_path / "out", tokenizer="bytes", append=True)
        counts.append(looks.count("0.jsonl"))
    assert counts[1] == counts[-1] > 0


def test_a_corpus_that_release_cadba57_cut_off_goes_on(tmp_path):
    """It had the first 6,000 tokens of these two files."""
    released = TESTS / "samples/formats/cadba57"
    out, options = shutil.copytree(released / "corpus", tmp_path / "out"), {"tokenizer": "bytes", "val_fraction": 0.1}
    prepare(str(released / "texts"), out, append=True, **options)
    prepare(str(released / "texts"), tmp_path / "whole", **options)
    grown, whole = texts_in(out, "train"), texts_in(tmp_path / "whole", "train")
    assert len(grown) == len(whole) and sum(own != text for own, text in zip(grown, whole, strict=True)) <= 1


@pytest.mark.parametrize("protocol", range(6))
def test_only_the_outermost_vocab_size_counts(tmp_path, protocol):
    np.save(tmp_path / "ids.npy", np.arange(3000) % 300)
    words = {"itos": ["vocab_size", 9], "stoi": OrderedDict(vocab_size=7), "counts": np.arange(3)}
    (tmp_path / "meta.pkl").write_bytes(pickle.dumps(words | {"vocab_size": 300}, protocol))
    assert open_corpus(str(tmp_path)).vocab_size == 300
    (tmp_path / "meta.pkl").write_bytes(pickle.dumps(words, protocol))
    with pytest.raises(InputError, match=r"meta\.pkl"):
        open_corpus(str(tmp_path))


@pytest.mark.parametrize("split", ["train", "val"])
@pytest.mark.parametrize("damaged", ["", '{"chunks": [', "{}", "[]"])
def test_a_damaged_litdata_index_is_refused(tmp_path, split, damaged):
    folder = shutil.copytree(TESTS / "samples/litdata", tmp_path / "ids")
    (folder / split / "index.json").write_text(damaged)
    with pytest.raises(InputError, match=rf"{split}/index\.json"):
        open_corpus(str(folder))
