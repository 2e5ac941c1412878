import os
import shutil
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import fit, result
from support.corpora import write_shard

from lit_adana.data.loading.corpus import open_corpus
from lit_adana.data.loading.order import Sequences, shuffled
from lit_adana.data.shards import checksum
from lit_adana.errors import InputError


@given(st.integers(1, 3000), st.text(max_size=4))
def test_the_shuffle_is_a_permutation(size, key):
    assert sorted(shuffled(np.arange(size), size, key)) == list(range(size))


def test_the_shuffle_mixes_and_costs_no_memory_for_a_huge_corpus():
    tracemalloc.start()
    order = shuffled(np.arange(4000), 10**12, "key") / 10**12
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**6
    assert abs(order.mean() - 0.5) < 0.02 and abs(np.corrcoef(order[1:], order[:-1])[0, 1]) < 0.05


def test_a_pass_makes_every_id_a_target_once_and_the_next_is_reshuffled(tmp_path):
    write_shard(tmp_path / "x_train_0.bin", range(41))
    write_shard(tmp_path / "x_train_1.bin", range(100, 163))
    write_shard(tmp_path / "x_val_0.bin", range(9))
    sequences = Sequences(open_corpus(str(tmp_path)).train, 4)
    first, second = sequences.draw(range(25), "a"), sequences.draw(range(25, 50), "a")
    assert sorted(first[:, 1:].flat) == sorted(second[:, 1:].flat) == [*range(1, 41), *range(101, 161)]
    assert (np.diff(first) == 1).all() and (first != second).any() and (first != sequences.draw(range(25), "b")).any()


def test_other_peoples_shards_train_alike(tmp_path):
    ids, losses = np.random.default_rng(0).integers(60, size=3000), []
    layouts = {"nanogpt": ("train.bin", "val.bin"), "llm.c": ("fineweb_train_000001.bin", "fineweb_val_000000.bin")}
    for name, files in layouts.items():
        (folder := tmp_path / name).mkdir()
        for file, part in zip(files, (ids[:2500], ids[2500:]), strict=True):
            write_shard(folder / file, part, header=name == "llm.c")
        assert open_corpus(str(folder)).vocab_size == 50257
        assert fit(folder, folder / "run", {"model.vocab_size": 64}) == 0
        losses.append(result(folder / "run")["val_loss"])
    assert losses[0] == losses[1]


@pytest.mark.parametrize("workers", [0, 1])
def test_an_id_outside_the_vocabulary_is_an_error(tmp_path, capsys, workers):
    write_shard(tmp_path / "train.bin", [70] * 500, header=False)
    write_shard(tmp_path / "val.bin", [1] * 50, header=False)
    assert fit(tmp_path, tmp_path / "run", {"model.vocab_size": 64, "data.num_workers": workers}) == 2
    assert "token id 70, outside the vocabulary of 64" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-10]), "cut short"),
        (lambda path: path.write_bytes(path.read_bytes()[:-2] + b"\1\0"), "not the shard that the manifest lists"),
        (lambda path: path.write_bytes(b""), "not a token shard"),
        (lambda path: path.unlink(), "missing"),
    ],
)
def test_a_damaged_shard_is_named(tmp_path, corpus, damage, message):
    damage(shutil.copytree(corpus, tmp_path / "copy") / "train_000001.bin")
    with pytest.raises(InputError, match=f"train_000001.bin.*{message}"):
        open_corpus(str(tmp_path / "copy"))


@pytest.mark.parametrize("is_old", [True, False])
def test_a_shard_is_read_again_only_if_it_may_have_changed(tmp_path, corpus, monkeypatch, is_old):
    shard, read = shutil.copytree(corpus, tmp_path / "copy") / "train_000001.bin", []
    os.utime(shard, (1e9, 1e9) if is_old else (4e9, 4e9))
    monkeypatch.setattr("lit_adana.data.loading.corpus.checksum", lambda path: read.append(path) or checksum(path))
    for _ in range(3):
        open_corpus(str(shard.parent))
    assert read.count(shard) == (1 if is_old else 3)
    shard.write_bytes(shard.read_bytes()[:-2] + b"\1\0")
    with pytest.raises(InputError, match="not the shard that the manifest lists"):
        open_corpus(str(shard.parent))
