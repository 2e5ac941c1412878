"""What keeps a GPU busy, shown on the CPU: late readings, sizing, prefetching and background saves."""

import json
import threading
from types import SimpleNamespace

import pytest
import torch
from support import assert_same_weights, callbacks, config_of, curve, fit, result, signal_at
from support.corpora import write_shard
from support.fit_sweeps import resolve

from lit_adana.callbacks.peaks import rated_peak
from lit_adana.cli import main
from lit_adana.data.loading import order
from lit_adana.data.loading.corpus import open_corpus
from lit_adana.data.loading.prefetch import Prefetched
from lit_adana.optim import create_optimizer
from lit_adana.optim.step import clipping
from lit_adana.run_folder import checkpoints
from lit_adana.sweeps.spec import make_sweep
from lit_adana.training import load_model, readings, sizing
from lit_adana.training.assembly import build_trainer
from lit_adana.training.module import LanguageModel


@pytest.fixture
def late(monkeypatch):
    monkeypatch.setitem(readings.DELAY, "cpu", 2)


def test_a_reading_comes_back_two_steps_late_or_when_asked_for(late):
    queue = readings.Readings(torch.device("cpu"))
    arrived = [queue.send(step, torch.tensor([10.0 * step])) or list(queue.arrived()) for step in (1, 2, 3, 4)]
    assert arrived == [[], [], [(1, [10.0])], [(2, [20.0])]]
    assert list(queue.arrived(wait_for_all=True)) == [(3, [30.0]), (4, [40.0])]


@pytest.mark.parametrize("poisoned", [3, 4, 5, 7])
def test_with_late_readings_no_checkpoint_holds_nan(corpus, tmp_path, late, poisoned):
    settings = callbacks(("support.PoisonAt", {"step": poisoned})) | {"trainer.log_every_n_steps": 100}
    settings |= {"checkpoint.every_n_steps": 2, "checkpoint.keep": 9, "trainer.val_check_interval": 8}
    assert fit(corpus, tmp_path, settings) == 3 and result(tmp_path)["status"] == "diverged"
    saved = checkpoints.list_checkpoints(tmp_path)
    assert len(saved) == (poisoned - 1) // 2
    assert all(param.isfinite().all() for path in saved for param in load_model(path).parameters())


def test_training_goes_on_while_a_checkpoint_is_written_and_does_not_change_it(corpus, tmp_path, monkeypatch):
    assert fit(corpus, tmp_path / "stopped", signal_at(3)) == 143
    real, moved_on = checkpoints.complete, threading.Event()

    def slow(path, content):
        assert content["global_step"] != 3 or moved_on.wait(60)
        real(path, content)

    step = LanguageModel.training_step
    monkeypatch.setattr(checkpoints, "complete", slow)
    monkeypatch.setattr(
        LanguageModel, "training_step", lambda m, *a: (m.global_step == 5 and moved_on.set(), step(m, *a))[1]
    )
    assert fit(corpus, tmp_path / "run", {"checkpoint.every_n_steps": 3}) == 0
    first, expected = (torch.load(checkpoints.list_checkpoints(tmp_path / name)[0]) for name in ("run", "stopped"))
    for part in (lambda saved: saved["state_dict"], lambda saved: saved["optimizer"]["state"]):
        torch.testing.assert_close(part(first), part(expected), rtol=0, atol=0)


def plan(capsys, *flags):
    assert main(["plan", "--config=enoki", "--config=one-gpu", "--model.lr=1e-3", "--json", *flags]) == 0
    return json.loads(capsys.readouterr().out)


def test_the_work_follows_the_memory_and_explicit_settings_win(capsys, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert [plan(capsys)[name] for name in ("micro_batch_size", "accumulation", "gpu_memory_gib")] == [32, 1, 80]
    plans = {gib: plan(capsys, "--model.heads=20", f"--gpu_memory={gib}") for gib in (16, 40, 141)}
    assert plans[16]["micro_batch_size"] < plans[40]["micro_batch_size"] < plans[141]["micro_batch_size"]
    assert all(facts["memory_per_device"]["total"] < gib * 2**30 for gib, facts in plans.items())
    fixed = plan(capsys, "--data.micro_batch_size=2", "--model.loss_chunk_tokens=256")
    assert (fixed["micro_batch_size"], fixed["loss_chunk_tokens"]) == (2, 256)
    assert "will not fit" in plan(capsys, "--model.heads=40", "--gpu_memory=24")["warnings"][-1]
    on_cpu = plan(capsys, "--trainer.accelerator=cpu")
    assert (on_cpu["micro_batch_size"], on_cpu["loss_chunk_tokens"]) == (4, 512)


def test_a_gpu_without_bfloat16_is_planned_with_whole_attention_matrices(capsys, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(sizing, "free_bytes", lambda _: 15 << 30)

    def activations(generation, precision, *flags):
        monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (generation, 5))
        facts = plan(capsys, "--data.micro_batch_size=2", f"--trainer.precision={precision}", *flags)
        return facts["memory_per_device"]["activations"]

    kept = []
    queries = torch.zeros(2, 6, 2048, 64, dtype=torch.bfloat16, device="meta", requires_grad=True)
    with torch.autograd.graph.saved_tensors_hooks(lambda tensor: kept.append(tensor.nbytes), lambda _: None):
        torch.ops.aten._scaled_dot_product_attention_math(queries, queries, queries, is_causal=True)
    assert activations(7, "bf16-mixed") - activations(8, "bf16-mixed") >= 4 * max(kept)  # in each of its four blocks
    assert activations(7, "32-true") == activations(8, "32-true")
    measured = activations(7, "bf16-mixed")
    monkeypatch.setattr(sizing, "free_bytes", lambda _: pytest.fail("the memory was given"))
    assert activations(7, "bf16-mixed", "--gpu_memory=15") == measured


def test_a_resumed_run_keeps_its_micro_batch_when_more_memory_is_free(corpus, tmp_path, monkeypatch):
    monkeypatch.setattr(sizing, "free_bytes", lambda _: 1)
    assert fit(corpus, tmp_path / "unbroken") == 0 and fit(corpus, tmp_path / "resumed", signal_at(3)) == 143
    monkeypatch.setattr(sizing, "free_bytes", lambda _: 80 << 30)
    assert fit(corpus, tmp_path / "resumed") == 0 and fit(corpus, tmp_path / "roomy") == 0
    assert [result(tmp_path / name)["hardware"]["micro_batch_size"] for name in ("resumed", "roomy")] == [1, 8]
    assert_same_weights(tmp_path / "resumed", tmp_path / "unbroken")
    assert curve(tmp_path / "roomy") == pytest.approx(curve(tmp_path / "unbroken"), abs=1e-4)


def test_running_out_of_memory_names_the_setting(corpus, tmp_path, monkeypatch, capsys):
    def full(*_):
        raise torch.OutOfMemoryError

    monkeypatch.setattr(LanguageModel, "training_step", full)
    assert fit(corpus, tmp_path) == 2 and "--data.micro_batch_size 4 (it was 8)" in capsys.readouterr().err


def test_batches_are_read_ahead_and_in_order():
    read = {index: threading.Event() for index in range(5, 15)}

    class Batches:
        def __getitem__(self, index):
            read[index].set()
            return index

    batches = iter(Prefetched(Batches(), range(5, 15), torch.device("cpu")))
    assert next(batches) == 5 and read[7].wait(30) and not read[14].is_set()
    assert list(batches) == list(range(6, 15))


def test_many_shards_are_read_without_maps_and_give_the_same_windows(tmp_path, monkeypatch):
    for index in range(5):
        write_shard(tmp_path / f"train_{index}.bin", range(100 * index, 100 * index + 33))
    write_shard(tmp_path / "val_0.bin", range(9))
    sequences = order.Sequences(open_corpus(str(tmp_path)).train, 4)
    mapped = sequences.draw(range(40), "key")
    monkeypatch.setattr(order, "_OPEN_MAPS", 2)
    monkeypatch.setattr(order, "_mapped", None)
    assert (sequences.draw(range(40), "key") == mapped).all()


def test_a_gpus_peak_is_its_own_or_unknown():
    names = ["H100 80GB HBM3", "H100 NVL", "H100 PCIe", "A100-SXM4-80GB", "L40S", "L4", "GeForce RTX 4090"]
    peaks = [round(rated_peak(f"NVIDIA {name}", torch.bfloat16) / 1e12) for name in names]
    assert peaks == [990, 836, 756, 312, 362, 121, 165]
    unknown = ["GeForce RTX 4090 Laptop GPU", "A100-SXM4-40GB MIG 1g.5gb", "A10G", "H20"]
    assert [rated_peak(f"NVIDIA {name}", torch.bfloat16) for name in unknown] == [None] * 4
    assert rated_peak("NVIDIA L40S", torch.float32) is None


@pytest.mark.parametrize(
    ("tasks", "nodes", "message"), [(1, 1, None), (1, 2, "--ntasks-per-node=2"), (3, 1, "3 tasks")]
)
def test_a_slurm_job_uses_every_device_or_says_which_tasks_it_needs(tmp_path, monkeypatch, tasks, nodes, message):
    slurm = {"NTASKS": tasks, "NTASKS_PER_NODE": tasks, "JOB_NAME": "job", "PROCID": 0, "LOCALID": 0, "NODEID": 0}
    for name, value in slurm.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    config = config_of(["--trainer.devices=2", "--trainer.accelerator=cpu", f"--trainer.num_nodes={nodes}"])
    if message:
        with pytest.raises(ValueError, match=message):
            build_trainer(config, tmp_path)
    else:
        trainer = build_trainer(config, tmp_path)
        assert trainer.world_size == 2 and not trainer.strategy.cluster_environment.creates_processes_externally


def test_a_sweeps_devices_follow_the_size(corpus):
    settings = {"out": "out", "set": {"data.path": str(corpus), "seq_len": 16}, "lr": [1e-3]}
    settings["axes"] = {"heads": [4, 6, 11, 20]}
    runs = resolve(make_sweep(settings | {"devices": {6: 1, 10: 2, 16: 8}}))
    assert [run.devices for run in runs] == [1, 1, 2, 8] and runs[-1].job().config.trainer.devices == 8


@pytest.mark.slow
def test_the_check_command(capsys):
    assert main(["check"]) == 0
    said = capsys.readouterr().out
    print(said)
    assert said.count("\nok ") == 6 and said.count("tokens/s, MFU") == 2


def test_the_check_of_the_kernels_can_fail(tmp_path, monkeypatch):
    from lit_adana.optim.step import fused
    from lit_adana.selfcheck.checks import CheckFailedError, Checks

    monkeypatch.setattr(fused, "_kernel", lambda *_: lambda param, *_: param.mul_(0.99))
    with pytest.raises(CheckFailedError, match="differ"):
        Checks(torch.device("cpu"), tmp_path).fused_kernels()


@pytest.mark.parametrize(("kind", "takes_it"), [("cuda", True), ("mps", False), ("xpu", False)])
def test_clipping_is_left_to_fused_adam_only_where_its_kernel_is_known_to_do_it(kind, takes_it):
    optimizer = create_optimizer("adamw", torch.nn.Linear(2, 2), lr=1e-3, total_steps=1000)
    grad = SimpleNamespace(dtype=torch.float32, device=torch.device(kind))
    assert clipping._takes_divisor(optimizer, [grad]) == takes_it
