"""Branches of a run, and new runs from trained parameters."""

import json
import shutil

import pytest
import torch
import transformers
from safetensors.torch import load_file, save_file
from support import TESTS, arguments, assert_same_weights, curve, events, fit, launch, on_two, result, signal_at

from lit_adana.cli import main
from lit_adana.data.datamodule import TokenData
from lit_adana.data.prepare import prepare
from lit_adana.optim import create_optimizer, from_adamw
from lit_adana.run_folder.checkpoints import Checkpoint, list_checkpoints
from lit_adana.training import load_model
from lit_adana.training.module import LanguageModel

FORMATS = TESTS / "samples" / "formats"
SAVING = {"checkpoint.every_n_steps": 4, "checkpoint.keep": 9}
ADAMW = {"model.optimizer": "adamw", "model.optimizer_args": {"omega": 0.1}}
STILL = {"model.lr": 1e-12, "trainer.max_steps": 1}


def at(run_dir, step=4):
    return {"branch_from": run_dir / f"checkpoints/step-{step:08d}.ckpt"}


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def parent(corpus, tmp_path_factory):
    folder = tmp_path_factory.mktemp("parent")
    assert fit(corpus, folder, SAVING) == 0
    return folder


@pytest.fixture
def seen(monkeypatch):
    """Every sequence that is trained on."""
    rows, real = [], LanguageModel.on_train_batch_start

    def noting(self, batch, *more):
        rows.extend(torch.cat(list(batch)).tolist() if isinstance(batch, list | tuple) else batch.tolist())
        return real(self, batch, *more)

    monkeypatch.setattr(LanguageModel, "on_train_batch_start", noting)
    return rows


def test_an_unchanged_branch_ends_where_its_parent_does(corpus, parent, tmp_path, capsys):
    before = contents(parent)
    assert fit(corpus, tmp_path, at(parent)) == 0
    assert "nothing changed" in capsys.readouterr().err and contents(parent) == before
    assert_same_weights(tmp_path, parent)
    assert [event.step for event in events(tmp_path).Scalars("train/loss")] == [5, 6, 7, 8]
    assert (result(tmp_path)["tokens"], result(tmp_path)["branched_at"]) == (result(parent)["tokens"], 4)


@pytest.mark.parametrize("optimizer", ["adana", "soap-dana"])
def test_a_longer_branch_equals_the_run_planned_so(corpus, tmp_path, optimizer):
    flat = SAVING | {"model.schedule": "wsd", "model.warmup_fraction": 0, "model.optimizer": optimizer}
    flat |= {"model.optimizer_args": {"omega": 0, "fused": False}}
    longer = flat | {"trainer.max_steps": 14}
    assert fit(corpus, tmp_path / "parent", flat) == fit(corpus, tmp_path / "whole", longer) == 0
    assert fit(corpus, tmp_path / "branch", longer | at(tmp_path / "parent")) == 0
    assert_same_weights(tmp_path / "branch", tmp_path / "whole")


@pytest.mark.parametrize("optimizer", ["adanaw", "muon-danaw"])
def test_a_drop_ins_extension_and_cooldown_are_the_runs_planned_so(corpus, tmp_path, optimizer):
    """With a warm-up and a decay, neither of which may depend on the length."""
    flat = SAVING | {"model.schedule": "constant", "model.warmup_steps": 3, "model.optimizer": optimizer}
    flat |= {"model.optimizer_args": {"weight_decay": 0.5, "fused": False}}
    assert fit(corpus, tmp_path / "parent", flat) == 0
    assert curve(tmp_path / "parent", "schedule", "lr")[1] < 1e-3 < curve(tmp_path / "parent", "schedule", "lr")[4]
    for schedule in ("constant", "wsd"):
        longer = flat | {"trainer.max_steps": 15, "model.schedule": schedule}
        whole, branch = tmp_path / f"whole-{schedule}", tmp_path / f"branch-{schedule}"
        assert fit(corpus, whole, longer) == fit(corpus, branch, longer | {"branch_from": tmp_path / "parent"}) == 0
        assert_same_weights(branch, whole)


def test_a_switch_to_adanaw_keeps_adamws_settings_and_averages(corpus, tmp_path):
    assert fit(corpus, tmp_path / "parent", SAVING | ADAMW) == 0
    switched = {"model.optimizer": "adanaw", "model.optimizer_args": {"omega": 0.1, "fused": False}}
    assert fit(corpus, tmp_path / "branch", switched | SAVING | at(tmp_path / "parent")) == 0
    for name in ("lr", "lambda"):
        planned = curve(tmp_path / "parent", "schedule", name)
        assert curve(tmp_path / "branch", "schedule", name) == pytest.approx(
            {step: planned[step] for step in range(5, 9)}
        )
    adamw, adanaw = (
        torch.load(at(tmp_path / run)["branch_from"])["optimizer"]["state"] for run in ("parent", "branch")
    )
    for name, state in adanaw.items():
        torch.testing.assert_close({key: state[key] for key in adamw[name]}, adamw[name])


def test_the_decay_after_a_branch_is_that_of_the_new_length(corpus, parent, tmp_path):
    longer = {"trainer.max_steps": 30, "model.lr": 1e-3}
    assert fit(corpus, tmp_path / "whole", longer) == fit(corpus, tmp_path / "branch", longer | at(parent)) == 0
    for name in ("lr", "lambda"):
        planned = curve(tmp_path / "whole", "schedule", name)
        assert curve(tmp_path / "branch", "schedule", name) == {step: planned[step] for step in range(5, 31)}


def test_other_batches_neither_repeat_nor_skip_data(corpus, parent, tmp_path, seen):
    assert fit(corpus, tmp_path / "whole", {"trainer.max_steps": 11}) == 0
    order = seen[4 * 8 :]
    seen.clear()
    assert fit(corpus, tmp_path / "child", SAVING | at(parent) | {"data.batch_size": 5}) == 0
    larger = {"branch_from": tmp_path / "child", "data.batch_size": 12, "trainer.max_steps": 11}
    assert fit(corpus, tmp_path / "grandchild", larger) == 0
    assert seen == order and result(tmp_path / "grandchild")["tokens"] == 16 * (4 * 8 + 4 * 5 + 3 * 12)


def test_a_branch_resumes_and_validates_without_its_parent(corpus, parent, tmp_path, capsys):
    copy = shutil.copytree(parent, tmp_path / "parent")
    changed = at(copy) | {"data.batch_size": 4, "model.lr": 1e-3}
    assert fit(corpus, tmp_path / "unbroken", changed) == 0
    assert "batch_size was 8, now 4; lr was 0.003, now 0.001" in capsys.readouterr().err
    assert fit(corpus, tmp_path / "branch", changed | signal_at(6)) == 143
    shutil.rmtree(copy)
    assert fit(corpus, tmp_path / "branch", changed) == 0
    assert_same_weights(tmp_path / "branch", tmp_path / "unbroken")
    assert main(["validate", "--config", str(tmp_path / "branch/config.yaml")]) == 0
    assert f"{result(tmp_path / 'branch')['val_loss']:.4f}"[:-1] in capsys.readouterr().out


def test_a_switch_to_adana_is_from_adamw(corpus, tmp_path):
    assert fit(corpus, tmp_path / "parent", SAVING | ADAMW) == 0
    switched = {"model.optimizer_args": {"omega": 0.1, "fused": False}} | SAVING | at(tmp_path / "parent")
    assert fit(corpus, tmp_path / "branch", switched) == 0
    model = load_model(at(tmp_path / "parent")["branch_from"])
    adamw = create_optimizer("adamw", model, lr=3e-3, total_steps=8, omega=0.1)
    Checkpoint(at(tmp_path / "parent")["branch_from"]).load_optimizer(adamw, model)
    expected = from_adamw(adamw, 8, "adana", fused=False)
    found = create_optimizer("adana", model, lr=1.0, total_steps=8, fused=False)
    Checkpoint(list_checkpoints(tmp_path / "branch")[0]).load_optimizer(found, model)
    for param in model.parameters():
        torch.testing.assert_close(found.state[param], expected.state[param], rtol=0, atol=0)
    for name in ("peak_lr", "omega"):
        assert found.param_groups[0][name] == pytest.approx(expected.param_groups[0][name])


def test_an_optimizer_with_no_conversion_starts_afresh(corpus, parent, tmp_path, capsys):
    assert fit(corpus, tmp_path, at(parent) | {"model.optimizer": "soap-dana"}) == 0
    assert "starts a fresh one" in capsys.readouterr().err
    decays = [curve(run, "schedule", "lambda") for run in (tmp_path, parent)]
    assert decays[0] == pytest.approx({step: decays[1][step] for step in range(5, 9)})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model.heads": 2}, "heads was 3, now 2"),
        ({"data.seq_len": 8}, "seq_len was 16, now 8"),
        ({"trainer.max_steps": 3}, "is at step 4"),
    ],
)
def test_what_a_branch_cannot_change_is_refused(corpus, parent, tmp_path, capsys, change, message):
    assert fit(corpus, tmp_path, at(parent) | change) == 2 and message in capsys.readouterr().err


def test_a_changed_resume_names_the_way_on(corpus, parent, capsys):
    assert fit(corpus, parent, {"trainer.max_steps": 20}) == 2 and "branch_from" in capsys.readouterr().err
    assert fit(corpus, parent, {"branch_from": parent}) == 2 and "folder of its own" in capsys.readouterr().err


@pytest.mark.slow
def test_branches_cross_between_one_rank_and_shards(corpus, tmp_path):
    sharded, switch = on_two("fsdp2"), {"model.optimizer_args": {"omega": 0.1, "fused": False}}
    assert fit(corpus, tmp_path / "one", SAVING | ADAMW) == 0
    runs = {
        "two": SAVING | ADAMW,
        "two-same": ADAMW | at(tmp_path / "two"),
        "two-from-one": switch | at(tmp_path / "one"),
        "two-anew": STILL | {"model.init_from": tmp_path / "one"},
    }
    launch(tmp_path, [(arguments(corpus, tmp_path / name, each | sharded), 0) for name, each in runs.items()])
    assert_same_weights(tmp_path / "two-same", tmp_path / "two")
    assert fit(corpus, tmp_path / "one-from-two", switch | at(tmp_path / "two")) == 0
    assert curve(tmp_path / "one-from-two") == pytest.approx(curve(tmp_path / "two-from-one"), abs=1e-4)
    assert fit(corpus, tmp_path / "one-anew", STILL | {"model.init_from": tmp_path / "two"}) == 0
    for name in ("one-anew", "two-anew"):
        assert result(tmp_path / name)["val_loss"] == pytest.approx(result(tmp_path / "one")["val_loss"], abs=1e-4)


@pytest.mark.parametrize("kind", ["whole", "sharded"])
@pytest.mark.parametrize("release", ["v1", "669c1f3"])
def test_earlier_releases_runs_are_gone_on_from(tmp_path, release, kind):
    old, corpus = FORMATS / release / kind, FORMATS / "v1/corpus"
    here = [f"--data.path={corpus}", "--trainer.devices=1", "--trainer.strategy=auto", "--trainer.callbacks=null"]
    assert main(["fit", f"--config={old}/config.yaml", f"--run_dir={tmp_path}/a", f"--branch_from={old}", *here]) == 0
    finished = result(FORMATS / release / "finished")
    assert result(tmp_path / "a")["val_loss"] == pytest.approx(finished["val_loss"], abs=1e-5)
    assert fit(corpus, tmp_path / "b", STILL | {"model.init_from": old}) == 0
    assert_same_weights(tmp_path / "b", old, atol=1e-9)


@pytest.fixture
def published(tmp_path):
    config = transformers.GPT2Config(vocab_size=320, n_positions=16, n_embd=16, n_layer=1, n_head=2)
    transformers.GPT2LMHeadModel(config).save_pretrained(tmp_path / "gpt2")
    return tmp_path / "gpt2"


def test_a_published_model_is_the_start(corpus, published, tmp_path):
    assert fit(corpus, tmp_path / "run", STILL | {"model.init_from": published}) == 0
    ids = torch.arange(16)[None]
    expected = transformers.GPT2LMHeadModel.from_pretrained(published)(ids).logits
    torch.testing.assert_close(load_model(tmp_path / "run")(ids), expected)


def test_a_published_model_gets_no_decay_and_is_not_needed_to_resume(corpus, published, tmp_path):
    defaults = {"model.init_from": published, "model.lr": "auto", "data.seq_len": 2048}
    assert fit(corpus, tmp_path / "run", defaults | signal_at(2)) == 143
    shutil.rmtree(published)
    assert fit(corpus, tmp_path / "run", defaults) == 0
    assert set(curve(tmp_path / "run", "schedule", "lambda").values()) == {0}
    assert result(tmp_path / "run")["settings"]["seq_len"] == 16


@pytest.mark.parametrize(
    "damage",
    [
        lambda tensors: tensors.pop("transformer.ln_f.bias"),
        lambda tensors: tensors.update({"transformer.ln_f.gain": torch.ones(3)}),
        lambda tensors: tensors.update({"transformer.ln_f.bias": torch.ones(3)}),
    ],
    ids=["missing", "extra", "misshapen"],
)
def test_a_tensor_that_does_not_fit_is_named(corpus, published, tmp_path, capsys, damage):
    damage(tensors := load_file(published / "model.safetensors"))
    save_file(tensors, published / "edited", {"format": "pt"})
    (published / "edited").replace(published / "model.safetensors")
    assert fit(corpus, tmp_path / "run", {"model.init_from": published}) == 2
    assert "ln_f" in capsys.readouterr().err.splitlines()[-1]


def test_a_corpus_from_another_tokenizer_is_refused(corpus, parent, tmp_path, capsys):
    (tmp_path / "words").mkdir()
    vocabulary = {"<unk>": 0, "</s>": 1, "a": 2}
    model = {"type": "WordLevel", "vocab": vocabulary, "unk_token": "<unk>"}
    (tmp_path / "words/tokenizer.json").write_text(
        json.dumps({"model": model, "pre_tokenizer": {"type": "Whitespace"}})
    )
    words = {"tokenizer": str(tmp_path / "words"), "end_of_text": "</s>", "val_fraction": 0.1}
    prepare(str(corpus.parent / "text.csv"), tmp_path / "other", **words)
    for start in ({"model.init_from": parent}, at(parent) | {"model.vocab_size": 320}):
        assert fit(tmp_path / "other", tmp_path / "run", start) == 2
        assert "was trained with another" in capsys.readouterr().err


@pytest.mark.slow
def test_distilgpt2_gets_better_with_the_defaults_and_exports(hub, tmp_path):
    from pydoc_data.topics import topics

    (tmp_path / "text.jsonl").write_text("\n".join(json.dumps({"text": text}) for text in topics.values()))
    name, data = "distilbert/distilgpt2", tmp_path / "data"
    prepare(str(tmp_path / "text.jsonl"), data, tokenizer=name, val_fraction=0.1)
    small = ["--data.seq_len=128", "--data.batch_size=2", "--data.val_tokens=2048", "--trainer.max_steps=30"]
    small += ["--trainer.precision=32-true", "--trainer.val_check_interval=30"]
    assert main(["fit", f"--model.init_from={name}", f"--data.path={data}", f"--run_dir={tmp_path}/run", *small]) == 0
    assert main(["export", f"{tmp_path}/run", f"--out={tmp_path}/exported"]) == 0
    held_out = torch.tensor(TokenData(str(data)).corpus.val[0].ids()[:2048].astype(int)).view(-1, 128)
    with torch.no_grad():
        before, after = (
            transformers.AutoModelForCausalLM.from_pretrained(each)(held_out, labels=held_out).loss.item()
            for each in (name, tmp_path / "exported")
        )
    print(f"distilgpt2: {before:.3f} to {after:.3f}")
    assert after < before
