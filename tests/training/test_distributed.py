"""Several ranks over gloo give the single-process answer."""

import json

import pytest
import torch
from support import (
    TESTS,
    arguments,
    assert_same_weights,
    callbacks,
    curve,
    finish,
    fit,
    fit_in_subprocess,
    free_port,
    launch,
    on_two,
    records,
    result,
    signal_at,
    start,
)
from torch.distributed.checkpoint import FileSystemReader

from lit_adana.cli import main
from lit_adana.optim import optimizer_names
from lit_adana.run_folder.checkpoints import list_checkpoints
from lit_adana.training import load_model

pytestmark = pytest.mark.filterwarnings("ignore:.*Monitor is off")

MAIN = ["dana-star-mk4", "muon"]
MONITORS = [
    (f"lit_adana.callbacks.{name}Monitor", {"every_n_steps": 10}) for name in ("Tau", "SNR", "Spectrum", "Update")
]


def settings_for(optimizer, **more):
    eager = {} if optimizer.startswith(("adamw", "sgd")) else {"fused": False}
    # Odd row counts, so that shards are uneven.
    odd = {"model.vocab_size": 257, "trainer.max_steps": 20, "trainer.val_check_interval": 10}
    return {"model.optimizer": optimizer, "model.optimizer_args": eager} | odd | callbacks(*MONITORS) | more


def assert_same_answer(run_dir, reference):
    for topic, name in (("train", "loss"), ("train", "grad_norm"), ("val", "loss")):
        assert curve(run_dir, topic, name) == pytest.approx(curve(reference, topic, name), abs=1e-4)
    for ours, theirs in zip(records(run_dir, "tau"), records(reference, "tau"), strict=True):
        assert ours["cdf/all"] == pytest.approx(theirs["cdf/all"], abs=1e-3)  # a few weights may change their bin
    for topic in ("snr", "spectrum", "updates"):
        for ours, theirs in zip(records(run_dir, topic), records(reference, topic), strict=True):
            scalars = [name for name, value in theirs.items() if not isinstance(value, list)]
            assert {n: ours[n] for n in scalars} == pytest.approx({n: theirs[n] for n in scalars}, rel=2e-3, abs=1e-4)


@pytest.mark.parametrize(
    "names",
    [MAIN, pytest.param([n for n in optimizer_names() if n not in MAIN and "soap" not in n], marks=pytest.mark.slow)],
    ids=["main", "rest"],
)
def test_every_strategy_agrees_with_one_process(corpus, tmp_path, names):
    runs = [(name, strategy) for name in names for strategy in ("ddp", "fsdp2")]
    launch(tmp_path, [(arguments(corpus, tmp_path / n / s, settings_for(n, **on_two(s))), 0) for n, s in runs])
    for name in names:
        folder = tmp_path / name
        assert fit(corpus, folder / "one", settings_for(name)) == 0
        assert fit(corpus, folder / "accumulated", settings_for(name, **{"data.micro_batch_size": 1})) == 0
        for other in ("accumulated", "ddp", "fsdp2"):
            assert_same_answer(folder / other, folder / "one")
            print(name, other, f"{abs(result(folder / other)['val_loss'] - result(folder / 'one')['val_loss']):.1e}")
        # Once a step for each of the five sharded units, although there are two micro-batches.
        assert (folder / "fsdp2" / "reductions").read_text() == str(20 * 5)


@pytest.mark.slow
def test_from_one_process_to_two_and_back(corpus, tmp_path):
    names = ["adana", "adamw-dw", "muon"]
    for name in names:
        assert fit(corpus, tmp_path / name / "unbroken", settings_for(name)) == 0
        assert fit(corpus, tmp_path / name / "moved", settings_for(name, **signal_at(4))) == 143
    eager = {"class_path": "lit_adana.training.FSDP2Strategy", "init_args": {"hold_gradients": False}}
    legs = [on_two("fsdp2", **signal_at(8, rank=1)), on_two(eager, **signal_at(12)), on_two("ddp", **signal_at(14))]
    legs.append(on_two("fsdp2", **signal_at(17)))
    launch(
        tmp_path,
        [(arguments(corpus, tmp_path / n / "moved", settings_for(n, **leg)), 143) for n in names for leg in legs],
    )
    for name in names:
        moved, unbroken = tmp_path / name / "moved", tmp_path / name / "unbroken"
        assert [path.is_dir() for path in list_checkpoints(moved)] == [True, False, True]
        assert fit(corpus, moved, settings_for(name)) == 0
        assert curve(moved) == pytest.approx(curve(unbroken), abs=1e-4)
        assert_same_weights(moved, unbroken, atol=1e-4)


@pytest.mark.slow
def test_lightnings_own_launcher_stops_on_a_signal_to_one_rank_and_skips_a_cut_shard(corpus, tmp_path, capsys):
    settings = on_two("fsdp2", **signal_at(3, "SIGUSR1", rank=1)) | {"checkpoint.every_n_steps": 2}
    assert "Traceback" not in fit_in_subprocess(corpus, tmp_path, settings, status=138)
    (list_checkpoints(tmp_path)[-1] / "__1_0.distcp").write_bytes(b"cut")
    assert fit(corpus, tmp_path) == 0 and "Resuming after step 2" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_two_nodes_train_one_model(corpus, tmp_path, ranks):
    cluster = {"trainer.num_nodes": 2, "trainer.devices": ranks, "data.micro_batch_size": 1}
    strategies = ["ddp", "fsdp2", "fsdp2-hybrid"]
    commands = [
        arguments(corpus, tmp_path / s, settings_for("muon-dana", **cluster, **{"trainer.strategy": s}))
        for s in strategies
    ]
    launch(tmp_path, [(command, 0) for command in commands], nodes=2, ranks=ranks)
    assert fit(corpus, tmp_path / "one", settings_for("muon-dana")) == 0
    for strategy in strategies:
        assert_same_answer(tmp_path / strategy, tmp_path / "one")
        assert_same_weights(tmp_path / strategy, tmp_path / "one", atol=1e-4)
        assert result(tmp_path / strategy)["hardware"]["nodes"] == 2


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["ddp", "fsdp2"])
def test_compiled_fused_and_recomputed_on_two_ranks(corpus, tmp_path, strategy):
    fast = {"model.compile": True, "model.optimizer_args": {}, "model.activation_checkpointing": True}
    fit_in_subprocess(corpus, tmp_path / "two", settings_for("dana-star-mk4", **on_two(strategy), **fast))
    assert fit(corpus, tmp_path / "one", settings_for("dana-star-mk4")) == 0
    assert_same_answer(tmp_path / "two", tmp_path / "one")


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 4])
def test_each_matrix_is_worked_on_once_and_takes_the_single_process_steps(ranks):
    torchrun = ["-m", "torch.distributed.run", f"--nproc-per-node={ranks}", "--master-addr=127.0.0.1"]
    print(finish(start([*torchrun, f"--master-port={free_port()}", TESTS / "support/shared_matrices.py"])))


@pytest.mark.slow
def test_soap_late_signals_a_refusal_and_bfloat16_gathers_on_two_ranks(corpus, tmp_path, monkeypatch):
    """One launch, since starting the ranks is the slow part. Their readings come late, as a GPU's do."""
    monkeypatch.setenv("READINGS_DELAY", "2")
    commands = []

    def add(name, strategy, status=0, optimizer="soap-dana", **more):
        settings = settings_for(optimizer, **on_two(strategy)) | {"checkpoint.every_n_steps": 5} | more
        commands.append((arguments(corpus, tmp_path / name, settings), status))

    kept = {"class_path": "lit_adana.training.FSDP2Strategy", "init_args": {"keep_gathered": True}}
    for name, strategy in (("ddp", "ddp"), ("fsdp2", kept)):
        add(name, strategy)
        add(f"{name}-resumed", strategy, 143, **signal_at(11, rank=1))
        add(f"{name}-resumed", strategy, 2, **{"model.lr": 0.5})  # which only rank 0 can notice
        add(f"{name}-resumed", strategy)
    add("moved", "fsdp2", 143, **signal_at(11))
    for seed in range(3):
        narrow = {
            "optimizer": "adana",
            "trainer.precision": "bf16-mixed",
            "seed_everything": seed,
            "trainer.callbacks": [],
        }
        add(f"{seed}/ddp", "ddp", **narrow)
        add(f"{seed}/float32", "ddp", **narrow | {"trainer.precision": "32-true"})
        add(f"{seed}/fsdp2", "fsdp2", **narrow)
    launch(tmp_path, commands)

    for name in ("ddp", "fsdp2"):  # each rank has written the bases of its own matrices
        folder = list_checkpoints(tmp_path / name)[-1]
        pieces = FileSystemReader(folder).read_metadata().storage_data
        files = [piece.relative_path for index, piece in pieces.items() if index.fqn.endswith("/left_basis")]
        assert len(files) == 4 * result(tmp_path / name)["layers"] and len(set(files)) == 2
    assert result(tmp_path / "moved")["steps"] == 13
    assert fit(corpus, tmp_path / "moved", settings_for("soap-dana")) == 0
    assert fit(corpus, tmp_path / "one", settings_for("soap-dana")) == 0
    for name in ("ddp", "fsdp2"):
        assert_same_weights(tmp_path / name, tmp_path / f"{name}-resumed")
        assert records(tmp_path / name, "snr")[-1]["mfac/mlp"] == pytest.approx(
            records(tmp_path / "one", "snr")[-1]["mfac/mlp"], rel=0.02
        )
    for name in ("ddp", "fsdp2", "moved"):  # SOAP's basis turns on rounding, so these are close and not equal
        assert curve(tmp_path / name) == pytest.approx(curve(tmp_path / "one"), abs=5e-3)

    def distance(other):
        curves = [[list(curve(tmp_path / str(seed) / name).values()) for seed in range(3)] for name in ("ddp", other)]
        return torch.dist(*map(torch.tensor, curves)).item() / 60**0.5

    # Gathering in bfloat16 also rounds the embedding and the norms, so it is held against what bfloat16 does anyway.
    print(f"losses differ from DDP's by {distance('fsdp2'):.1e}, and DDP's from float32 by {distance('float32'):.1e}")
    assert distance("fsdp2") < 1.5 * distance("float32")
    assert load_model(tmp_path / "0/fsdp2").head.weight.dtype == torch.float32


FAKE_CLUSTER = """
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.distributed.device_mesh import init_device_mesh
from torch.testing._internal.distributed.fake_pg import FakeStore
from lit_adana.models import architecture
from lit_adana.optim import create_optimizer
from lit_adana.networks.description import Build
from lit_adana.networks.rung import Rung
from lit_adana.training.strategies import shard_units

torch.distributed.init_process_group("fake", rank=0, world_size=64, store=FakeStore())
network = Rung("enoki", architecture("enoki", 40), 2048)
model = network.build(Build())
shard_units([*network.sharded_units(model), model], init_device_mesh("cpu", (64,)))
with FakeTensorMode(allow_non_fake_inputs=True):
    network.materialize(model, torch.device("cpu"))
    optimizer = create_optimizer("dana-star-mk4", model, lr=1e-4, total_steps=1000, fused=False)
    for param in model.parameters():
        param.grad = torch.zeros_like(param)
    optimizer.step()
    held = [t for p in model.parameters() for t in (p, p.grad, *optimizer.state[p].values()) if torch.is_tensor(t)]
    print("bytes", sum(t.to_local().untyped_storage().nbytes() for t in held))
"""


@pytest.mark.slow
def test_enoki_40_on_64_fake_ranks_holds_what_plan_says(capsys):
    cluster = ["--trainer.devices=8", "--trainer.num_nodes=8", "--trainer.strategy=fsdp2", "--data.batch_size=512"]
    assert (
        main(["plan", "--config=enoki", "--model.heads=40", "--model.optimizer=dana-star-mk4", *cluster, "--json"]) == 0
    )
    memory = json.loads(capsys.readouterr().out)["memory_per_device"]
    held = int(finish(start(["-c", FAKE_CLUSTER])).split("bytes")[-1])
    planned = memory["weights"] + memory["gradients"] + memory["optimizer"]
    print(f"held {held:,}, planned {planned:,}")
    assert held == pytest.approx(planned, rel=0.1)


@pytest.mark.slow
def test_split_models_take_the_steps_and_give_the_statistics_of_one_process():
    torchrun = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    finish(start([*torchrun, f"--master-port={free_port()}", TESTS / "support/split_models.py"]))
