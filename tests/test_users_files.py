"""No command replaces or deletes a file that it did not write."""

import json
import random
import shutil
import sys
from pathlib import Path

import pytest
import tokenizers
from support import TESTS, arguments

from lit_adana.cli import _COMMANDS, main
from lit_adana.figures import reproduce

TABLE = TESTS / "samples/qwen3_published_losses.csv"
# The names that each command writes or clears, whether or not it does so in this call.
NAMES = {
    "prepare": "manifest.json progress.json token_bytes.npy tokenizer.json tokenizer_config.json train_000000.bin",
    "fit": "config.yaml result.json tokenizer.json published/a.txt checkpoints/step-00000001.ckpt metrics/train.jsonl",
    "validate": "config.yaml validate/config.yaml",
    "export": "config.json README.md",
    "sweep": "results.csv results-earlier.csv sweep.json",
    "report": "index.html fits.json multipliers.csv forecast.csv methods.md figures/loss.png figures/curves.pdf",
    "figure": "schedules.csv schedules.png",
    "reproduce": "reproduce.md",
}
WRITE_NOTHING = {"plan", "generate", "check", "optimizers"}


@pytest.fixture(scope="module")
def given(tmp_path_factory, documents):
    folder = tmp_path_factory.mktemp("given")
    (folder / "texts.jsonl").write_text("".join(json.dumps({"text": text}) + "\n" for text in documents[:40]))
    vocabulary = {word: index for index, word in enumerate(["<|endoftext|>", *"abcdefghé ."])}
    tokenizers.Tokenizer(tokenizers.models.BPE(vocabulary, [])).save(str(folder / "tokenizer.json"))
    sweep = {"command": [sys.executable, "-S", "-c", "print('loss 2')", "{lr}"], "read": {"val_loss": r"loss (\S+)"}}
    (folder / "sweep.yaml").write_text(json.dumps(sweep | {"axes": {"seed": 0}, "lr": [0.1], "workers": 1}))
    assert main(command_line("prepare", folder, folder / "corpus")) == 0
    assert main(command_line("fit", folder, folder / "run")) == 0
    return folder


def command_line(command, given, out):
    return {
        "prepare": ["prepare", str(given / "texts.jsonl"), f"--tokenizer={given / 'tokenizer.json'}", f"--out={out}"],
        "fit": arguments(given / "corpus", out, {"trainer.max_steps": 1}),
        "validate": arguments(given / "corpus", out, {"ckpt_path": given / "run"}, "validate"),
        "export": ["export", str(given / "run"), f"--out={out}"],
        "sweep": ["sweep", f"--config={given / 'sweep.yaml'}", f"--out={out}", f"--store={given / 'store'}"],
        "report": ["report", str(TABLE), f"--out={out}"],
        "figure": ["figure", "schedules", "--scale=smoke", f"--out={out}"],
        "reproduce": ["reproduce", "--heads=6", "--smoke", f"--data={given / 'corpus'}", f"--out={out}"],
    }[command]


def test_every_command_is_tried():
    assert NAMES.keys() | WRITE_NOTHING == _COMMANDS.keys()


@pytest.mark.parametrize(("command", "name"), [(command, name) for command in NAMES for name in NAMES[command].split()])
def test_a_users_file_in_the_output_folder_stays_as_it_is(command, name, given, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(reproduce, "run_sweep", None)  # it is refused before that
    monkeypatch.setattr("lit_adana.reports.drawing.page._saved", drawn_quickly)
    content = random.Random(name).choice([b"my own\n", b'{"mine": 1}\n', b"a,b\n1,2\n"])
    (file := tmp_path / name).parent.mkdir(exist_ok=True)
    file.write_bytes(content)
    status = main(command_line(command, given, tmp_path))
    assert file.read_bytes() == content
    assert status == 0 or str(tmp_path) in capsys.readouterr().err


def drawn_quickly(folder, name, caption, panels):
    if panels:
        (folder / f"{name}.png").write_bytes(b"drawn")


@pytest.mark.parametrize("command", ["prepare", "fit", "sweep", "report", "figure"])
def test_a_command_is_repeated_in_its_own_folder_also_in_one_without_a_ledger(command, given, tmp_path, monkeypatch):
    monkeypatch.setattr("lit_adana.reports.drawing.page._saved", drawn_quickly)
    for _ in range(2):
        assert main(command_line(command, given, tmp_path / "out")) == 0
    shutil.copytree(tmp_path / "out", tmp_path / "copy", ignore=shutil.ignore_patterns(".*"))
    assert main(command_line(command, given, tmp_path / "copy")) == 0


def test_a_report_leaves_a_file_that_the_user_has_put_into_it_since(given, tmp_path, monkeypatch):
    monkeypatch.setattr("lit_adana.reports.drawing.page._saved", drawn_quickly)
    command = command_line("report", given, tmp_path)
    assert main(command) == 0
    Path(tmp_path, "forecast.csv").write_text("mine")
    assert main(command) == 0 and main([*command, "--forecast", "params=3B", "tokens=60B"]) == 2
    assert Path(tmp_path, "forecast.csv").read_text() == "mine"
