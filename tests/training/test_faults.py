"""Damaged files, diverged runs and awkward machines: nothing is lost, and no failure looks like success."""

import errno
import fcntl
import random
import shutil

import pytest
import torch
from support import TESTS, assert_same_weights, callbacks, fit, result

from lit_adana.cli import main
from lit_adana.errors import InputError
from lit_adana.planning.precision import emulates_bfloat16
from lit_adana.run_folder import sharded_files
from lit_adana.run_folder.checkpoints import Checkpoint, DamagedError, list_checkpoints
from lit_adana.storage import locked

SAVING = {"checkpoint.every_n_steps": 2}


@pytest.mark.parametrize("seed", range(8))
def test_a_zeroed_block_of_a_sharded_checkpoint_is_noticed(tmp_path, seed):
    path = shutil.copytree(list_checkpoints(TESTS / "samples/formats/v1/sharded")[-1], tmp_path / "a.ckpt")
    Checkpoint(path)
    file = sorted([*path.glob("*.distcp"), path / ".metadata"])[seed % 3]
    content = bytearray(file.read_bytes())
    start = random.Random(seed).randrange(len(content) - 4096)
    content[start : start + 4096] = bytes(4096)
    file.write_bytes(content)
    with pytest.raises(DamagedError):
        Checkpoint(path)


def test_a_finished_run_makes_its_damaged_last_checkpoint_again(corpus, tmp_path, capsys):
    run = tmp_path / "run"
    assert fit(corpus, run, SAVING) == 0
    whole, (*_, before, last) = shutil.copytree(run, tmp_path / "whole"), list_checkpoints(run)
    last.write_bytes(last.read_bytes()[:-100])
    assert main(["export", str(run), f"--out={tmp_path}/out"]) == 2 and str(before) in capsys.readouterr().err
    assert fit(corpus, run, SAVING) == 0 and result(run)["val_loss"] == result(whole)["val_loss"]
    assert_same_weights(run, whole)


def test_a_diverged_run_is_used_only_by_naming_a_checkpoint(corpus, tmp_path, capsys):
    run = tmp_path / "run"
    assert fit(corpus, run, SAVING | callbacks(("support.PoisonAt", {"step": 5}))) == 3
    capsys.readouterr()
    for command in (["export", f"--out={tmp_path}/out"], ["generate"]):
        assert main([*command, str(run)]) == 2 and "diverged" in capsys.readouterr().err
    content = torch.load(last := list_checkpoints(run)[-1])
    content["state_dict"]["norm.weight"].fill_(3e38)
    torch.save(content, last)
    assert main(["generate", str(list_checkpoints(run)[0])]) == 0
    assert "Warning: The run diverged" in capsys.readouterr().err
    assert main(["generate", str(last)]) == 2 and "not finite" in capsys.readouterr().err


def test_without_flock_a_killed_process_keeps_no_one_out(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    (tmp_path / ".lock").write_text("1\nanother-node\n")
    with pytest.warns(UserWarning, match="without locks"), locked(tmp_path):
        pass


def test_a_driver_that_is_too_old_is_named(corpus, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert fit(corpus, tmp_path, {"trainer.accelerator": "gpu"}) == 2 and "driver" in capsys.readouterr().err
    assert fit(corpus, tmp_path, {"trainer.accelerator": "auto"}) == 0 and "uses the CPU" in capsys.readouterr().err


@pytest.mark.parametrize(("capability", "emulates"), [((7, 5), True), ((8, 0), False)])
def test_a_gpu_without_bfloat16_is_known(monkeypatch, capability, emulates):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: capability)
    assert emulates_bfloat16(torch.device("cuda")) == emulates


def test_a_wrong_network_interface_names_its_variable(monkeypatch):
    def refused(**_):
        raise RuntimeError("connectFullMesh failed")

    monkeypatch.setattr(torch.distributed, "get_backend", lambda: "nccl")
    monkeypatch.setattr(torch.distributed, "new_group", refused)
    with pytest.raises(InputError, match="GLOO_SOCKET_IFNAME"):
        sharded_files.background_group()
