"""A checkpoint runs no code that it names unless it is trusted, and its parameters go into no edited network."""

import importlib
import sys
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Callback
from support import arguments, callbacks, fit

from lit_adana.cli import main
from lit_adana.errors import InputError
from lit_adana.networks import stored_network
from lit_adana.run_folder.checkpoints import list_checkpoints
from lit_adana.training import load_model

SOURCE = """
import torch

open("imported", "w").close()


def build(vocab_size, seq_len):
    return torch.nn.Sequential(torch.nn.Embedding(vocab_size, 8), torch.nn.ReLU(), torch.nn.Linear(8, vocab_size))
"""
OWN = {"model.network": "strangers_net.build", "trainer.max_steps": 2}


def as_a_new_process():
    sys.modules.pop("strangers_net", None)
    importlib.invalidate_caches()
    Path("imported").unlink(missing_ok=True)


@pytest.fixture
def run(corpus, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    Path("strangers_net.py").write_text(SOURCE)
    assert fit(corpus, Path("run"), OWN) == 0
    as_a_new_process()
    yield Path("run")
    as_a_new_process()


def test_nothing_is_imported_without_trust(run, corpus, capsys):
    with pytest.raises(InputError, match="trust_remote_code"):
        load_model(run)
    continued = arguments(corpus, "continued", {"model.init_from": run})
    for command in (["generate", "run"], ["export", "run", "--out=exported"], continued):
        assert main(command) == 2 and "trust_remote_code" in capsys.readouterr().err
    assert not Path("imported").exists()
    assert main(["generate", "run", "--max_new_tokens=2", "--trust_remote_code"]) == 0 and Path("imported").exists()


@pytest.mark.parametrize(
    ("config", "given"),
    [
        ({"_attn_implementation": "someone/kernel"}, {}),
        ({}, {"text_config": {"attn_implementation": "someone/kernel"}}),
    ],
)
def test_a_kernel_on_the_hub_is_code_too(config, given):
    network = {"name": "llama", "arguments": given, "seq_len": 8, "config": {"model_type": "llama"} | config}
    with pytest.raises(InputError, match="someone/kernel"):
        stored_network({"settings": {}, "network": network}, trust_remote_code=False)


def test_an_edit_is_refused_wherever_the_old_parameters_would_be_used_and_a_comment_is_none(run, corpus, capsys):
    Path("strangers_net.py").write_text(f"# a comment\n{SOURCE}")
    tokens = torch.tensor([[1, 2]])
    before = load_model(run, trust_remote_code=True)(tokens)
    Path("strangers_net.py").write_text(SOURCE.replace("ReLU", "Tanh"))
    as_a_new_process()
    with pytest.raises(InputError, match="has changed"):
        load_model(list_checkpoints(run)[-1], trust_remote_code=True)
    for command in ("fit", "validate"):
        assert main(arguments(corpus, run, OWN, command)) == 2 and "has changed" in capsys.readouterr().err
    assert fit(corpus, Path("moved"), OWN | {"model.init_from": run, "model.lr": 1e-9}) == 0  # the refusal's remedy
    assert not torch.allclose(load_model("moved", trust_remote_code=True)(tokens), before, atol=1e-3)


class Notifier(Callback):
    received = None

    def __init__(self, api_key: str | None = None, channel: str = ""):
        Notifier.received = api_key


def test_a_secret_in_the_trainers_settings_reaches_its_owner_and_no_file(corpus, tmp_path):
    secret = "madeUp" + "0a1b2c3d"
    assert fit(corpus, tmp_path, callbacks((f"{__name__}.Notifier", {"api_key": secret, "channel": "runs"}))) == 0
    assert Notifier.received == secret and "channel: runs" in (tmp_path / "config.yaml").read_text()
    assert [file for file in tmp_path.rglob("*") if file.is_file() and secret.encode() in file.read_bytes()] == []
    assert main(["plan", f"--config={tmp_path / 'config.yaml'}"]) == 0
