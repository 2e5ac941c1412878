"""What each release stored opens whole. Each folder `kept` was written by the release that it lies under."""

import copy
import json
import pickle
import shutil

import pandas as pd
import pytest
import torch
from support import TESTS
from support.released_states import assert_goes_on, new_model

from lit_adana.cli import main
from lit_adana.data.loading.corpus import open_corpus
from lit_adana.optim import create_optimizer
from lit_adana.reports import judge
from lit_adana.sweeps import driver, sweep

pytestmark = pytest.mark.parametrize("release", ["v1", "669c1f3", "cadba57", "88d4ca2"])


@pytest.fixture
def kept(release, tmp_path, monkeypatch):
    monkeypatch.chdir(folder := shutil.copytree(TESTS / "samples/formats" / release / "kept", tmp_path / "kept"))
    return folder


def test_a_corpus_has_all_its_text_and_takes_more(kept):
    corpus = open_corpus("corpus")
    texts = [json.loads(line)["text"] for line in (kept / "text.jsonl").read_text().splitlines()]
    tokens = sum(shard.tokens for shard in (*corpus.train, *corpus.val))
    assert tokens == sum(len(text) + 1 for text in texts)
    (kept / "more.txt").write_text("a further document")
    assert main(["prepare", "more.txt", "--out=corpus", "--tokenizer=bytes", "--append"]) == 0
    grown = open_corpus("corpus")
    assert sum(shard.tokens for shard in (*grown.train, *grown.val)) == tokens + len("a further document") + 1


@pytest.mark.parametrize("source", ["store", "table"])
def test_a_sweep_trains_nothing_again(kept, source, monkeypatch):
    before = pd.read_csv("out/results.csv", float_precision="round_trip").set_index("run")["val_loss"]
    assert len(judge("out/results.csv").multipliers) == len(before) == 2
    monkeypatch.setattr(driver.Runner, "_execute", None)
    if source == "table":
        shutil.rmtree("store")
    after = sweep("sweep.yaml", reuse="out/results.csv" if source == "table" else None)
    assert after.set_index("run")["val_loss"].to_dict() == before.to_dict()


def test_optimizer_states_and_pickles_go_on_with_their_own_numbers(kept):
    for name, sample in torch.load("optimizers.pt", weights_only=True).items():
        (model := new_model()).load_state_dict(sample["weights"])
        optimizer = create_optimizer(name, model, lr=0.01, total_steps=1000, fused=False)
        optimizer.load_state_dict(copy.deepcopy(sample["state"]))
        assert_goes_on(optimizer, sample)
        assert_goes_on(pickle.loads(sample["pickle"].numpy().tobytes()), sample)
