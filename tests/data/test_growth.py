"""Adding to a prepared corpus."""

import json
import shutil

import pytest
from support import TESTS, assert_same_weights, fit, signal_at
from support.corpora import texts_in, written

from lit_adana.data.prepare import prepare
from lit_adana.data.preparing import writing
from lit_adana.data.shards import ShardWriter
from lit_adana.errors import InputError

SETTINGS = {"tokenizer": "bytes", "val_fraction": 0.1, "shard_tokens": 5000}


def shard_files(folder):
    return {path.name: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.glob("*.bin")}


@pytest.mark.parametrize("is_whole_folder", [False, True])
def test_a_new_source_adds_training_text_alone(documents, tmp_path, is_whole_folder):
    out = tmp_path / "out"
    written(tmp_path / "texts/a.jsonl", documents[:150])
    prepare(str(tmp_path / "texts"), out, **SETTINGS)
    files, train, val = shard_files(out), texts_in(out, "train"), texts_in(out, "val")
    source = written(tmp_path / "texts/b.jsonl", [*documents[150:], val[0].decode()])
    source = str(tmp_path / "texts") if is_whole_folder else source
    manifest = prepare(source, out, append=True, **SETTINGS)
    assert files.items() <= shard_files(out).items() and texts_in(out, "val") == val
    prepare(written(tmp_path / "alone.jsonl", documents[150:]), tmp_path / "alone", **SETTINGS)
    assert texts_in(out, "train") == train + texts_in(tmp_path / "alone", "train")  # so no copy of validation text
    assert prepare(source, out, append=True, **SETTINGS) == manifest


@pytest.mark.parametrize("limits", [[9000], [4001, 4500, 20_000], [30_000, 30_001]])
def test_more_tokens_of_one_source_repeat_nothing(documents, tmp_path, limits):
    source, out = written(tmp_path / "a.jsonl", documents), tmp_path / "out"
    prepare(source, tmp_path / "whole", **SETTINGS)
    for limit in limits:
        manifest = prepare(source, out, append=True, max_tokens=limit, **SETTINGS)
        assert limit - 1 <= manifest["train_tokens"] + manifest["val_tokens"] <= limit
    prepare(source, out, append=True, **SETTINGS)
    grown, whole = texts_in(out, "train"), texts_in(tmp_path / "whole", "train")
    assert len(grown) == len(whole) and all(text.startswith(own) for own, text in zip(grown, whole, strict=True))
    assert sum(own != text for own, text in zip(grown, whole, strict=True)) <= len(limits)


@pytest.mark.parametrize("writes", [0, 1, 3])
def test_an_interruption_loses_nothing(documents, tmp_path, monkeypatch, writes):
    prepare(written(tmp_path / "a.jsonl", documents[:100]), tmp_path / "out", **SETTINGS)
    unbroken, before = shutil.copytree(tmp_path / "out", tmp_path / "unbroken"), texts_in(tmp_path / "out", "train")
    more = [written(tmp_path / f"more/{start}.jsonl", documents[start : start + 40]) for start in range(100, 300, 40)]
    expected, real, left = prepare(more, unbroken, append=True, **SETTINGS), ShardWriter.write, iter(range(writes))

    def dying(self, ids):
        real(self, ids)
        if next(left, None) is None:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(writing, "_SECONDS_BETWEEN_SAVES", 0)
        patch.setattr(ShardWriter, "write", dying)
        prepare(more, tmp_path / "out", append=True, **SETTINGS)
    assert texts_in(tmp_path / "out", "train") == before
    assert prepare(more, tmp_path / "out", append=True, **SETTINGS) == expected


def test_a_run_on_the_smaller_corpus_resumes_exactly(documents, tmp_path):
    corpus = shutil.copytree(TESTS / "samples/formats/v1/corpus", tmp_path / "corpus")
    assert fit(corpus, tmp_path / "unbroken") == 0 and fit(corpus, tmp_path / "run", signal_at(3)) == 143
    prepare(written(tmp_path / "more.jsonl", documents), corpus, append=True, tokenizer="bytes")
    assert fit(corpus, tmp_path / "run") == fit(corpus, tmp_path / "new") == 0
    assert_same_weights(tmp_path / "run", tmp_path / "unbroken")
    with pytest.raises(AssertionError):
        assert_same_weights(tmp_path / "new", tmp_path / "unbroken")


def test_what_would_spoil_the_corpus_is_refused(documents, tmp_path, hub):
    source, out = written(tmp_path / "a.jsonl", documents[:100]), tmp_path / "out"
    manifest = prepare(source, out, **SETTINGS)
    with pytest.raises(InputError, match="tokenizer bytes"):
        prepare(written(tmp_path / "b.jsonl", documents), out, append=True, tokenizer="openai-community/gpt2")
    with pytest.raises(InputError, match=r"a\.jsonl"):
        prepare(written(tmp_path / "a.jsonl", documents), out, append=True, **SETTINGS)
    assert json.loads((out / "manifest.json").read_text()) == manifest
