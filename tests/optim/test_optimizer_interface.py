"""The compiled path, the errors, the roles and the plugins."""

import doctest
import importlib

import pytest
import torch
from support import finish, start
from torch._dynamo.utils import counters

from lit_adana.cli import main
from lit_adana.models import Transformer, architecture
from lit_adana.optim import ADana, DanaMK4, create_optimizer, parameter_groups, register_optimizer
from lit_adana.optim.step import fused

SLOW = ("adana-3", "adana-5", "dana-star", "ademamix", "log-adamw", "muon-dana", "muon")


@pytest.mark.parametrize(
    "name", ["adana", "dana-mk4", "dana-star-mk4", *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)]
)
def test_the_fused_step_follows_the_eager_one_and_compiles_once(name):
    fused._kernel.cache_clear()
    graphs = counters["stats"]["unique_graphs"]
    shapes = [(33, 17), (7,), (1,), (2, 3, 5), (16,), (300, 100)]
    sides = [[torch.nn.Parameter(torch.ones(shape)) for shape in shapes] for _ in range(2)]
    for side in sides:
        side.append(torch.nn.Parameter(torch.ones(4, 6).T))
    optimizers = [
        create_optimizer(
            name, [{"params": side, "role": "mlp", "stacked": False}], lr=0.01, total_steps=200, fused=is_fused
        )
        for side, is_fused in zip(sides, (True, False), strict=True)
    ]
    for t in range(40):
        for a, b in zip(*sides, strict=True):
            bucket = torch.randn(a.numel() + t) * (torch.rand(a.numel() + t) < 0.5) * 10.0 ** (t % 5 - 3)
            a.grad = b.grad = bucket[t:].view(a.shape)  # at an offset, as in DDP's buckets
        for optimizer in optimizers:
            optimizer.param_groups[0]["lr"] = 0.01 / (1 + t % 3)
            optimizer.step()
    torch.testing.assert_close(sides[0], sides[1], rtol=1e-5, atol=1e-6)
    assert counters["stats"]["unique_graphs"] - graphs == (2 if "muon" in name else 1)


def test_the_fused_step_takes_bfloat16_weights():
    a, b = (torch.nn.Parameter(torch.ones(100, dtype=torch.bfloat16)) for _ in range(2))
    optimizers = ADana([a], 0.1, 100), ADana([b], 0.1, 100, fused=False)
    for _ in range(5):
        a.grad = b.grad = torch.randn_like(a)
        for optimizer in optimizers:
            optimizer.step()
    torch.testing.assert_close(a, b)
    torch.testing.assert_close(optimizers[0].state[a], optimizers[1].state[b])


def test_without_a_compiler_it_warns_once_and_steps_and_never_loads_lightning(tmp_path):
    script = """
import sys, torch, warnings
from lit_adana.optim import ADana, DanaStar
warnings.simplefilter("always")
for kind, expected in ((ADana, 0.8), (ADana, 0.8), (DanaStar, 0.9 - 0.1 * 2**0.15)):
    weight = torch.nn.Parameter(torch.ones(8))
    weight.grad = torch.ones(8)
    kind([weight], 0.1, omega=0).step()
    assert (weight - expected).abs().max() < 1e-6, weight
assert "lightning" not in sys.modules
"""
    output = finish(start(["-c", script], CXX="no-such-compiler", TORCHINDUCTOR_CACHE_DIR=str(tmp_path)))
    assert output.count("runs eagerly") == 1


def test_the_step_never_reads_from_the_device():
    weight = torch.nn.Parameter(torch.ones(4, 4, device="meta"))  # any read of a meta tensor raises
    weight.grad = torch.ones_like(weight)
    optimizer = create_optimizer("dana-star-mk4", [weight], lr=0.1, total_steps=10)
    optimizer.step()
    assert optimizer.state[weight]["step"] == 1


@pytest.mark.parametrize(
    "bad",
    [
        *({"lr": -1}, {"lr": float("nan")}, {"lr": "1e-3"}, {"omega": -1}, {"delta": 0}, {"kappa": 1.5}, {"eps": 0}),
        *({"clipsnr": 0}, {"alpha_scale": -1}, {"convention": "code"}, {"total_steps": 0}, {"total_steps": None}),
    ],
    ids=str,
)
def test_a_bad_hyperparameter_is_named(bad):
    params, good = [torch.nn.Parameter(torch.ones(1))], {"lr": 0.1, "total_steps": 10}
    with pytest.raises(ValueError, match=next(iter(bad))):
        DanaMK4(params, **good | bad)
    with pytest.raises(ValueError, match=next(iter(bad))):
        DanaMK4([{"params": params, **bad}], **good)


@pytest.mark.parametrize("name", ["adana", "adamw", "ademamix"])
def test_weight_decay_is_zero_or_an_error_with_the_conversion(name):
    params, options = [torch.nn.Parameter(torch.ones(1))], {"lr": 1e-3, "total_steps": 5000}
    assert create_optimizer(name, params, weight_decay=0, **options).param_groups[0]["omega"] == 0
    assert create_optimizer(name, [{"params": params, "weight_decay": 0}], **options).param_groups[0]["omega"] == 0
    with pytest.raises(ValueError, match=r"total_steps = 0\.5"):
        create_optimizer(name, params, weight_decay=0.1, **options)
    with pytest.raises(ValueError, match=r"total_steps = 0\.5"):
        create_optimizer(name, [{"params": params, "weight_decay": 0.1}], **options)


def test_a_sparse_gradient_is_refused_before_anything_moves():
    dense, embedding = torch.nn.Parameter(torch.ones(1)), torch.nn.Embedding(4, 2, sparse=True)
    (dense + embedding(torch.tensor([1]))).sum().backward()
    with pytest.raises(RuntimeError, match="Sparse"):
        ADana([dense, embedding.weight], omega=0).step()
    assert dense.item() == 1


def test_the_peak_lr_is_the_one_a_group_was_added_with():
    weight = torch.nn.Parameter(torch.ones(1))
    optimizer = ADana([weight], 0.2, 100)
    torch.optim.lr_scheduler.LambdaLR(optimizer, lambda _: 0.25)
    weight.grad = torch.zeros(1)
    optimizer.step()
    assert weight.item() == pytest.approx(1 - 0.25 * 0.4)


@pytest.mark.parametrize("ladder", ["enoki", "qwen3"])
def test_roles_and_their_decay(ladder):
    shape = architecture(ladder, 3, head_dim=4, vocab_size=50)
    groups = create_optimizer("adana", Transformer(shape), lr=0.1, total_steps=10).param_groups
    assert {g["role"]: sum(p.numel() for p in g["params"]) for g in groups} == shape.params_by_role
    assert {g["role"] for g in groups if g["omega"]} == {"attention", "mlp", "head"}


def test_roles_in_someone_elses_model():
    layer = torch.nn.TransformerEncoderLayer(8, 2, 16)
    model = torch.nn.ModuleDict({"wte": torch.nn.Embedding(9, 8), "h": layer, "lm_head": torch.nn.Linear(8, 9)})
    sizes = {g["role"]: sum(p.numel() for p in g["params"]) for g in parameter_groups(model) if g["role"] != "norm"}
    assert sizes == {"embedding": 72, "attention": 256, "mlp": 256, "head": 72}


def test_plugins_by_name_by_path_and_by_entry_point(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("lit_adana.optim.registry._registered", {})
    (tmp_path / "plug.py").write_text(
        "import torch\ndef make(groups, *, lr, total_steps, momentum=0.5):\n"
        "    return torch.optim.SGD(groups, lr=lr / total_steps, momentum=momentum)\n"
    )
    (info := tmp_path / "plug-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: plug\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[lit_adana.optimizers]\noffered = plug:make\nbroken = plug:gone\n")
    monkeypatch.syspath_prepend(tmp_path)
    register_optimizer("named", importlib.import_module("plug").make)
    for name in ("named", "plug.make", "plug:make", "offered"):
        groups = create_optimizer(name, torch.nn.Linear(2, 2), lr=1.0, total_steps=4, momentum=0.25).param_groups
        assert [(g["role"], g["lr"], g["momentum"]) for g in groups] == [("mlp", 0.25, 0.25), ("norm", 0.25, 0.25)]
    with pytest.raises(ValueError, match="already registered"):
        register_optimizer("named", print)
    assert main(["optimizers"]) == 0
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["offered", "4", "momentum=0.5"] in lines and any(line[:2] == ["broken", "cannot"] for line in lines)


def test_the_listing_gives_state_bytes(capsys):
    assert main(["optimizers"]) == 0
    rows = {line.split()[0]: line for line in capsys.readouterr().out.splitlines()[1:]}
    sizes = {name: rows[name].split()[1] for name in ("sgd", "muon", "adamw", "adana", "dana-star", "ademamix")}
    assert sizes == {"sgd": "0", "muon": "4", "adamw": "8", "adana": "8", "dana-star": "12", "ademamix": "12"}
    assert len(rows) == 32 and "experimental" in rows["muon-dana"] and "kappa=0.85" in rows["adana"]


@pytest.mark.parametrize(
    "module", ["dana", "drop_in", "decay.scheduled", "step.clipping", "registry", "diagnostics.summary"]
)
def test_docstring_examples(module):
    outcome = doctest.testmod(importlib.import_module(f"lit_adana.optim.{module}"))
    assert outcome.attempted and not outcome.failed
