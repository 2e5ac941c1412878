"""Corpora that are token ids already."""

import json
import os
import pickle
import tracemalloc

import numpy as np
import pytest
from support import TESTS, fit, result

from lit_adana.data.datamodule import TokenData
from lit_adana.data.loading.corpus import open_corpus
from lit_adana.data.prepare import prepare
from lit_adana.errors import InputError

IDS = np.random.default_rng(0).zipf(1.2, 12_000) % 50_000


def stream(folder, split, **options):
    return np.concatenate([shard.ids() for shard in getattr(open_corpus(str(folder), **options), split)]).tolist()


def test_nanogpts_vocabulary_is_read_and_nothing_is_run(tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    for name in ("train", "val"):
        (IDS % 65).astype(np.uint16).tofile(tmp_path / f"{name}.bin")
    for protocol in range(6):
        (tmp_path / "meta.pkl").write_bytes(pickle.dumps({"itos": MakesAFolder(), "vocab_size": 65}, protocol))
        assert open_corpus(str(tmp_path)).vocab_size == 65
    assert fit(tmp_path, tmp_path / "run") == 0 and result(tmp_path / "run")["settings"]["vocab_size"] == 128
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("dtype", ["<u2", "<u4"])
def test_bare_npy_files_have_their_ends_held_out(tmp_path, dtype):
    IDS.astype(dtype).tofile(tmp_path / "part-0-00000.npy")
    assert stream(tmp_path, "train") + stream(tmp_path, "val") == IDS.tolist() and stream(tmp_path, "val")


@pytest.mark.parametrize("dtype", ["<u2", ">u2", "<i4", "<i8"])
@pytest.mark.parametrize("shape", [(-1,), (-1, 100)])
def test_saved_arrays_are_read_by_their_headers(tmp_path, dtype, shape):
    np.save(tmp_path / "train.npy", IDS[:10_000].astype(dtype).reshape(shape))
    np.save(tmp_path / "val.npy", IDS[10_000:].astype(dtype).reshape(shape))
    assert (stream(tmp_path, "train"), stream(tmp_path, "val")) == (IDS[:10_000].tolist(), IDS[10_000:].tolist())


@pytest.mark.parametrize("array", [IDS / 2, IDS.reshape(100, -1).T, IDS.reshape(2, 2, -1), np.array([[1], None], "O")])
def test_an_array_that_is_no_stream_of_ids_is_refused(tmp_path, array):
    np.save(tmp_path / "train.npy", array)
    with pytest.raises(InputError, match=r"train\.npy"):
        open_corpus(str(tmp_path))


def test_an_unclear_width_is_asked_for(tmp_path):
    (ids := IDS % 4).astype("<u2").tofile(tmp_path / "dna.npy")
    with pytest.raises(InputError, match="id_bits"):
        open_corpus(str(tmp_path))
    assert stream(tmp_path, "train", id_bits=16) + stream(tmp_path, "val", id_bits=16) == ids.tolist()


@pytest.mark.parametrize("wrong", [-1, 400])
def test_an_id_outside_the_vocabulary_names_its_file(tmp_path, capsys, wrong):
    np.save(tmp_path / "train.npy", np.where(np.arange(len(IDS)) % 9, IDS % 256, wrong))
    assert fit(tmp_path, tmp_path / "run", {"model.vocab_size": 320}) == 2 and "train.npy" in capsys.readouterr().err
    (tmp_path / "rows.jsonl").write_text(json.dumps({"input_ids": [1, wrong]}))
    with pytest.raises(InputError, match=r"rows\.jsonl.*outside the vocabulary"):
        prepare(str(tmp_path / "rows.jsonl"), tmp_path / "out", tokenizer="bytes")


def test_chunks_that_litdata_wrote():
    """The sample holds range(1000 * k, 1000 * k + 50 + k) for k from 0 to 7, and validates on the last two."""
    rows = [list(range(1000 * k, 1000 * k + 50 + k)) for k in range(8)]
    for split, own in (("train", rows[:6]), ("val", rows[6:])):
        assert stream(TESTS / "samples/litdata", split) == [each for row in own for each in row]


@pytest.mark.parametrize("form", ["parquet", "jsonl", "arrow"])
@pytest.mark.parametrize("style", ["open", "ended", "padded"])
def test_rows_of_input_ids_end_once_and_keep_their_split(tmp_path, form, style):
    rows = {"train": [[1, 2, 3], [4, 5], [6]], "validation": [[7, 8], [9]]}

    def table(own):
        if style == "padded":
            mask = [[1] * len(row) + [0] * (5 - len(row)) for row in own]
            return {"input_ids": [row + [0] * (5 - len(row)) for row in own], "attention_mask": mask}
        return {"input_ids": [row + [256] * (style == "ended") for row in own]}

    import datasets

    splits = datasets.DatasetDict({name: datasets.Dataset.from_dict(table(own)) for name, own in rows.items()})
    (source := tmp_path / "source").mkdir()
    if form == "arrow":
        splits.save_to_disk(source)
    for name, split in splits.items() if form != "arrow" else ():
        (split.to_parquet if form == "parquet" else split.to_json)(source / f"{name}.{form}")
    prepare(str(source), tmp_path / "out", tokenizer="bytes")
    assert stream(tmp_path / "out", "train") == [1, 2, 3, 256, 4, 5, 256, 6, 256]
    assert stream(tmp_path / "out", "val") == [7, 8, 256, 9, 256]


def test_packed_rows_get_no_end_of_text(tmp_path):
    import datasets

    for name, ids in (("train", IDS), ("validation", IDS[::-1])):
        datasets.Dataset.from_dict({"input_ids": (ids % 257).reshape(-1, 40)}).to_parquet(tmp_path / f"{name}.parquet")
    prepare(str(tmp_path), tmp_path / "out", tokenizer="bytes")
    assert stream(tmp_path / "out", "train") == (IDS % 257).tolist()


def test_memory_does_not_grow_with_an_array(tmp_path):
    def peak(copies):
        np.save(path := tmp_path / f"{copies}.npy", np.tile(IDS.astype("<i4"), copies))
        tracemalloc.start()
        assert TokenData(str(path), seq_len=16).passes(10) < 1
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(100) * 1.5 > peak(1000)
