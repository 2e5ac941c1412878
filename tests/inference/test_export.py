"""A run's way out: sampling, transformers, lm-evaluation-harness, bits per byte and other loggers."""

import json
import math
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch
from support import ROOT, TESTS, curve, events, finish, fit, fit_in_subprocess, records, result, signal_at, start
from support.manual import section
from transformers import AutoModelForCausalLM, AutoTokenizer

from lit_adana.cli import main
from lit_adana.data.datamodule import TokenData
from lit_adana.data.prepare import prepare
from lit_adana.inference import export as exporting
from lit_adana.inference.generate import generate, sampled_tokens
from lit_adana.run_folder.checkpoints import list_checkpoints
from lit_adana.training import load_model

FORMATS = TESTS / "samples/formats/v1"
LEARNING = {"trainer.max_steps": 60, "trainer.val_check_interval": 60, "model.lr": 0.02, "data.seq_len": 32}


@pytest.fixture(scope="module", params=["enoki", "qwen3"])
def trained(request, corpus, tmp_path_factory):
    run_dir = tmp_path_factory.mktemp("trained")
    assert (
        fit(corpus, run_dir, LEARNING | {"model.ladder": request.param, "model.heads": 3 - (request.param == "qwen3")})
        == 0
    )
    return run_dir


def assert_exports_alike(run, out, prompt="abé "):
    assert main(["export", str(run), f"--out={out}"]) == 0
    theirs, info = AutoModelForCausalLM.from_pretrained(out, output_loading_info=True)
    assert not any(info.values()), info
    ours, tokenizer = load_model(run), AutoTokenizer.from_pretrained(out)
    tokens = torch.randint(257, (2, 16))
    torch.testing.assert_close(theirs(tokens).logits, ours(tokens), rtol=0, atol=1e-4)
    greedy = theirs.generate(**tokenizer(prompt, return_tensors="pt"), max_new_tokens=10, do_sample=False)
    assert tokenizer.decode(greedy[0], skip_special_tokens=True) == generate(
        run, prompt, max_new_tokens=10, temperature=0
    )
    return tokenizer


def test_transformers_computes_the_same_function(trained, tmp_path):
    tokenizer = assert_exports_alike(trained, tmp_path / "out")
    text = " café\t字 😀\r\n\0"
    assert tokenizer(text).input_ids == list(text.encode()) and tokenizer.decode(list(text.encode())) == text
    assert tokenizer.eos_token_id == 256
    card = (tmp_path / "out/README.md").read_text()
    assert f"{result(trained)['val_loss']:.4f}" in card and '"optimizer": "adana"' in card


def test_a_large_model_is_written_in_several_files(trained, tmp_path, monkeypatch):
    monkeypatch.setattr("lit_adana.networks.exported_files._FILE_BYTES", 20_000)
    assert_exports_alike(list_checkpoints(trained)[-1], tmp_path / "out")
    assert len(list((tmp_path / "out").glob("model-*.safetensors"))) > 1


@pytest.mark.filterwarnings("ignore:This run does not record its tokenizer")
@pytest.mark.parametrize("kind", ["whole", "sharded"])
def test_runs_of_the_first_release_export_and_generate(tmp_path, kind):
    assert_exports_alike(FORMATS / kind, tmp_path / "out", prompt="a")


def test_the_tokenizer_of_bare_token_files_is_not_guessed(tmp_path, capsys):
    (tmp_path / "ids").mkdir()
    for split in ("train", "val"):
        torch.randint(257, (2000,)).numpy().astype("<u2").tofile(tmp_path / f"ids/{split}.bin")
    assert fit(tmp_path / "ids", tmp_path / "run", {"model.vocab_size": 320, "trainer.max_steps": 1}) == 0
    command = ["export", str(tmp_path / "run"), f"--out={tmp_path / 'out'}"]
    assert main(command) == 2 and "--tokenizer bytes" in capsys.readouterr().err
    assert main([*command, "--tokenizer=bytes"]) == 0


@pytest.mark.slow
def test_an_fsdp2_checkpoint_of_qwen3(corpus, tmp_path):
    sharded = {"model.ladder": "qwen3", "model.heads": 2, "trainer.strategy": "fsdp2", "trainer.devices": 2}
    fit_in_subprocess(corpus, tmp_path / "run", sharded)
    assert_exports_alike(tmp_path / "run", tmp_path / "out")


def test_a_failed_export_leaves_nothing_and_overwrites_nothing(trained, tmp_path, monkeypatch, capsys):
    (tmp_path / "taken").mkdir()
    (tmp_path / "taken/mine").write_text("mine")
    assert main(["export", str(trained), f"--out={tmp_path / 'taken'}"]) == 2
    assert main(["export", str(tmp_path / "taken"), f"--out={tmp_path / 'out'}"]) == 2
    monkeypatch.setattr(exporting, "_model_card", lambda *_: open("/dev/full/no"))  # noqa: PTH123, SIM115
    assert main(["export", str(trained), f"--out={tmp_path / 'out'}"]) == 2
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["mine", "taken"]
    assert "already exists" in (said := capsys.readouterr().err) and "has no checkpoint" in said


def test_sampling_follows_the_seed_and_the_temperature(trained, capsys):
    texts = [generate(trained, "ab" * 40, max_new_tokens=30, seed=seed) for seed in (0, 0, 1)]
    assert texts[0] == texts[1] != texts[2] and texts[0].startswith("ab" * 40)
    model = load_model(trained)
    drawn = torch.tensor([next(sampled_tokens(model, [97], 257, 32, 0.5, seed)) for seed in range(400)])
    expected = (model(torch.tensor([[97]]))[0, -1, :257] / 0.5).softmax(0)
    assert (drawn.bincount(minlength=257) / 400 - expected).abs().max() < 0.08
    assert main(["generate", str(trained), "--temperature=-1"]) == 2 and "temperature" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["gpt2", "google-t5/t5-small"])
def test_a_real_tokenizer_travels_with_the_run_and_gives_bits_per_byte(tmp_path, name, hub):
    texts = [f"The {n}th naïve quick brown fox jumps over the lazy dog, again and again." for n in range(300)]
    (tmp_path / "a.json").write_text(json.dumps(texts))
    manifest = prepare(str(tmp_path / "a.json"), tmp_path / "shards", tokenizer=name, val_fraction=0.2)
    assert fit(tmp_path / "shards", tmp_path / "run", {"data.val_tokens": 10_000, "trainer.max_steps": 2}) == 0
    outcome, tokens_a_byte = (
        result(tmp_path / "run"),
        (manifest["train_tokens"] + manifest["val_tokens"]) / sum(len(t.encode()) + 1 for t in texts),
    )
    assert outcome["val_bits_per_byte"] == pytest.approx(outcome["val_loss"] * tokens_a_byte / math.log(2), rel=0.015)
    ids = TokenData(str(tmp_path / "shards")).corpus.train[0].ids()[:200].tolist()
    shutil.rmtree(tmp_path / "shards")
    tokenizer = assert_exports_alike(tmp_path / "run", tmp_path / "out", prompt="The fox")
    first = ids[: ids.index(tokenizer.eos_token_id)]
    assert first in [tokenizer(text).input_ids for text in texts[:10]]


def test_bits_per_byte_of_bytes_is_the_loss_in_bits(trained):
    assert result(trained)["val_bits_per_byte"] == pytest.approx(result(trained)["val_loss"] / math.log(2))
    assert events(trained).Scalars("val/bits_per_byte")[-1].value == pytest.approx(result(trained)["val_bits_per_byte"])


def test_another_logger_gets_the_same_scalars_across_a_resume(corpus, tmp_path):
    logger = {"class_path": "CSVLogger", "init_args": {"save_dir": str(tmp_path), "name": "csv"}}
    assert fit(corpus, tmp_path / "run", {"trainer.logger": logger} | signal_at(5)) == 143
    assert fit(corpus, tmp_path / "run", {"trainer.logger": logger}) == 0
    logged = pd.concat(pd.read_csv(path) for path in sorted(tmp_path.glob("csv/*/metrics.csv"))).groupby("step").first()
    board = events(tmp_path / "run")
    for tag in board.Tags()["scalars"]:
        assert logged[tag].dropna().to_dict() == pytest.approx(
            {p.step: p.value for p in board.Scalars(tag)}, rel=1e-6
        ), tag


def wandb_history(folder):
    from wandb.proto.wandb_internal_pb2 import Record

    for path in sorted(folder.glob("wandb/offline-run-*/*.wandb")):
        raw, at, message = path.read_bytes(), 7, b""  # LevelDB's log format: blocks of 32 KiB, headers of 7 bytes
        while (at := at + (-at % 32768 if -at % 32768 < 7 else 0)) < len(raw):
            length, kind = int.from_bytes(raw[at + 4 : at + 6], "little"), raw[at + 6]
            message, at = message + raw[at + 7 : at + 7 + length], at + 7 + length
            if kind in (1, 4):
                items, message = Record.FromString(message).history.item, b""
                yield path.stem, {item.key or "/".join(item.nested_key): json.loads(item.value_json) for item in items}


def test_weights_and_biases_offline_is_one_run_across_a_resume(corpus, tmp_path, monkeypatch):
    pytest.importorskip("wandb")
    for name, value in {"ERROR_REPORTING": "false", "MODE": "offline", "SILENT": "true", "CONSOLE": "off"}.items():
        monkeypatch.setenv(f"WANDB_{name}", value)
    logger = {
        "trainer.logger": {"class_path": "WandbLogger", "init_args": {"save_dir": str(tmp_path), "offline": True}}
    }
    assert fit(corpus, tmp_path / "run", logger | signal_at(5)) == 143
    assert fit(corpus, tmp_path / "run", logger) == 0
    history = list(wandb_history(tmp_path))
    assert len({run for run, _ in history}) == 1
    for topic in ("train", "val", "schedule"):
        for name in records(tmp_path / "run", topic)[0].keys() - {"step"}:
            logged = [
                (row["trainer/global_step"], row[f"{topic}/{name}"]) for _, row in history if f"{topic}/{name}" in row
            ]
            assert logged == list(curve(tmp_path / "run", topic, name).items())


@pytest.mark.slow
def test_the_harness_scores_the_quickstart_model_by_the_manuals_commands(tmp_path, monkeypatch):
    page = section("configuration.md", "Using a trained model")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    (tmp_path / "tasks").mkdir()
    (tmp_path / "tasks/held_out.yaml").write_text(re.search(r"```yaml\n(.*?)```", page, re.DOTALL)[1])
    texts = [path.read_text()[:1500] for path in sorted((ROOT / "lit_adana/data").rglob("*.py"))]
    texts = [text for text in texts if "<|endoftext|>" not in text]  # which transformers takes for that token
    (tmp_path / "tasks/held_out.jsonl").write_text("".join(json.dumps({"text": text}) + "\n" for text in texts))
    for line in "".join(re.findall(r"```bash\n(.*?)```", page, re.DOTALL)).splitlines():
        program, *words = shlex.split(line)
        if program != "pip":
            subprocess.run([Path(sys.executable).with_name(program), *words], check=True)
    (scores,) = tmp_path.glob("scores/*/results*.json")
    theirs = json.loads(scores.read_text())["results"]["held_out"]["bits_per_byte,none"]
    model, nats = load_model("runs/quickstart"), 0.0
    for ids in (torch.tensor([[256, *text.encode()]]) for text in texts):  # the harness's last window is a full one
        for end in [*range(128, ids.size(1) - 1, 128), ids.size(1) - 1]:
            window, counted = ids[:, max(end - 128, 0) : end + 1], (end - 1) % 128 + 1
            nats += torch.nn.functional.cross_entropy(
                model(window[:, :-1])[0, -counted:], window[0, -counted:], reduction="sum"
            ).item()
    print(f"the harness gives {theirs:.4f} bits per byte")
    assert theirs == pytest.approx(nats / math.log(2) / len("".join(texts).encode()), abs=1e-4)


@pytest.mark.slow
def test_exporting_holds_about_one_copy_of_the_parameters(corpus, tmp_path):
    large = {"model.heads": 12, "model.head_dim": 64, "trainer.max_steps": 1, "model.optimizer": "adamw"}
    assert fit(corpus, tmp_path / "run", large | {"model.optimizer_args": {}}) == 0
    script = """
import re, sys
from lit_adana.cli.inference import export
peak = lambda: re.search(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[1]
before = peak()
export(sys.argv[1:])
print("peaks", before, peak())
"""
    before, after = map(
        int, finish(start(["-c", script, tmp_path / "run", "--out", tmp_path / "out"])).split("peaks")[1].split()
    )
    copies = 1024 * (after - before) / (4 * result(tmp_path / "run")["total_params"])
    print(f"{copies:.2f} copies")
    assert copies < 1.4
