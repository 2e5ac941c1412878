"""A state in bfloat16, through `plan` and `fit`."""

import json

import pytest
import torch
from support import arguments, assert_same_weights, fit, launch, on_two, result, signal_at

from lit_adana.cli import main
from lit_adana.run_folder.checkpoints import Checkpoint, find_checkpoint


@pytest.mark.parametrize(("name", "averages"), [("adanaw", 3), ("from-adamw", 3), ("adana", 2), ("dana-star", 3)])
def test_plan_counts_two_bytes_an_average(name, averages, capsys):
    flags = [f"--model.optimizer={name}", "--model.optimizer_args.state_dtype=bfloat16", "--model.lr=1e-3"]
    assert main(["plan", "--json", "--trainer.accelerator=cpu", "--trainer.precision=32-true", *flags]) == 0
    memory = json.loads(capsys.readouterr().out)["memory_per_device"]
    assert memory["optimizer"] == memory["weights"] * averages // 2


@pytest.mark.parametrize("name", ["adanaw", "muon-danaw"])
def test_a_run_resumes_bit_for_bit_and_branches_into_float32(name, corpus, tmp_path):
    def dtypes(run_dir):
        states = Checkpoint(find_checkpoint(run_dir)).content["optimizer"]["state"]
        return {state["long_avg"].dtype for state in states.values()}

    settings = {"model.optimizer": name, "model.optimizer_args": {"fused": False, "state_dtype": "bfloat16"}}
    assert fit(corpus, tmp_path / "whole", settings) == 0
    assert fit(corpus, tmp_path / "broken", settings | signal_at(3)) == 143
    assert fit(corpus, tmp_path / "broken", settings) == 0
    assert_same_weights(tmp_path / "whole", tmp_path / "broken")
    wider = {"model.optimizer": name, "branch_from": tmp_path / "whole", "trainer.max_steps": 10}
    assert fit(corpus, tmp_path / "branch", wider) == 0
    assert (dtypes(tmp_path / "whole"), dtypes(tmp_path / "branch")) == ({torch.bfloat16}, {torch.float32})


@pytest.mark.slow
def test_the_fast_step_on_two_ranks_agrees_with_one_and_resumes_bit_for_bit(corpus, tmp_path):
    def command(folder, strategy, state_dtype, **more):
        settings = {"model.optimizer": "adanaw", "model.optimizer_args": {"state_dtype": state_dtype}}
        settings |= on_two(strategy) | {"checkpoint.every_n_steps": 3} | more
        return arguments(corpus, tmp_path / folder, settings), 0

    assert fit(corpus, tmp_path / "one", {"model.optimizer": "adanaw"}) == 0
    commands = [command("wide", "fsdp2", "float32")]
    for strategy in ("fsdp2", "ddp"):
        checkpoint = tmp_path / strategy / "checkpoints/step-00000003.ckpt"
        commands += [command(strategy, strategy, "bfloat16")]
        commands += [command(f"{strategy}-resumed", strategy, "bfloat16", ckpt_path=checkpoint)]
    launch(tmp_path, commands)
    assert_same_weights(tmp_path / "one", tmp_path / "wide", atol=1e-5)
    for strategy in ("fsdp2", "ddp"):
        assert_same_weights(tmp_path / strategy, tmp_path / f"{strategy}-resumed")
        assert result(tmp_path / strategy)["val_loss"] == pytest.approx(result(tmp_path / "one")["val_loss"], abs=1e-3)
