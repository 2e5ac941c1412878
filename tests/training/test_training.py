import json
import math

import pytest
import torch
import torch.nn.functional as F
from support import arguments, assert_same_weights, callbacks, config_of, curve, events, fit, result

from lit_adana.cli import main
from lit_adana.data.datamodule import TokenData
from lit_adana.models import Transformer, architecture
from lit_adana.optim import create_optimizer
from lit_adana.training import load_model


def plan(capsys, *flags):
    assert main(["plan", "--config", "enoki", "--json", *flags]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize(
    ("optimizer", "options", "lr"),
    [
        ("adamw", "{}", 1.91e-4),
        ("ademamix", "{}", 8.70e-5),
        ("muon", "{}", 2.70e-4),
        ("dana-mk4", "{kappa: 0.75}", 1.30e-5),
    ],
)
def test_published_learning_rates(capsys, optimizer, options, lr):
    facts = plan(capsys, "--model.heads=40", f"--model.optimizer={optimizer}", f"--model.optimizer_args={options}")
    # The published exponents have three decimals, which at this size leaves 0.0005·ln P = 1.1%.
    assert facts["lr"] == pytest.approx(lr, rel=0.011) and "extrapolated" in facts["warnings"][0]


def test_plan(capsys):
    facts = plan(capsys)
    assert (facts["steps"], facts["warmup_steps"], facts["tokens"], facts["warnings"]) == (
        13_950,
        279,
        13_950 << 16,
        [],
    )
    assert facts["memory_per_device"]["optimizer"] == 8 * 45_715_328
    assert round(plan(capsys, "--model.heads=14")["pfh"], 3) == 0.879
    assert plan(capsys, "--model.tokens_per_param=40")["steps"] == 27_900
    assert plan(capsys, "--config=qwen3", "--config=multi-node", "--model.heads=17")["total_params"] == 2_472_930_432
    large = plan(capsys, "--data.batch_size=512")
    assert (large["optimizer_args"], large["warnings"]) == ({"alpha_scale": 2.5, "omega": 4}, [])
    assert large["lr"] == pytest.approx(85.3 * (3.04e4 + 7_077_888) ** -0.654)
    assert "batch_tokens=65536 (here 4096)" in plan(capsys, "--data.batch_size=2")["warnings"][0]
    assert "no law of its own" in plan(capsys, "--model.optimizer=dana-star")["warnings"][0]


@pytest.mark.parametrize("name", ["adana", "adamw"])
def test_fit_is_the_plain_loop_of_the_recipe(corpus, tmp_path, name):
    settings = {"model.optimizer": name, "trainer.max_steps": 100, "trainer.val_check_interval": 100}
    settings |= {"data.micro_batch_size": 2, "trainer.precision": "64-true", "seed_everything": 3}
    assert fit(corpus, tmp_path, settings) == 0

    model = Transformer(architecture("enoki", 3, head_dim=6, vocab_size=320), seed=3).double()
    optimizer = create_optimizer(name, model, lr=3e-3, total_steps=100, fused=False)
    scheduler = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda t: 0.01 + 0.99 * t / 2 if t < 2 else 0.55 + 0.45 * math.cos(math.pi * (t - 2) / 98)
    )
    data, losses, norms = TokenData(str(corpus), seq_len=16, val_tokens=80), [], []

    def loss_on(batch):
        return F.cross_entropy(model(batch[:, :-1]).flatten(0, 1), batch[:, 1:].flatten())

    for t in range(100):
        loss = loss_on(torch.from_numpy(data.train_sequences.draw(range(8 * t, 8 * t + 8), "train/3")))
        loss.backward()
        losses.append(loss.item())
        norms.append(torch.nn.utils.clip_grad_norm_(model.parameters(), 0.5).item())
        optimizer.step()
        optimizer.zero_grad()
        scheduler.step()
    assert list(curve(tmp_path).values()) == pytest.approx(losses, abs=1e-8)
    assert list(curve(tmp_path, name="grad_norm").values()) == pytest.approx(norms, abs=1e-8)
    assert result(tmp_path)["val_loss"] == pytest.approx(loss_on(data.validation_set(5)[0]).item(), abs=1e-8)
    assert losses[-1] < 0.6 * losses[0]


def test_what_a_run_leaves(corpus, tmp_path, capsys):
    settings = {"trainer.max_steps": 25, "trainer.val_check_interval": 10, "data.micro_batch_size": 2}
    assert fit(corpus, tmp_path, settings | {"trainer.enable_progress_bar": True, "model.z_loss": 1.0}) == 0
    output, outcome, board = capsys.readouterr(), result(tmp_path), events(tmp_path)
    assert "step 25/25" in output.err and "tokens/s" in output.err and "--logdir" in output.out
    assert (outcome["status"], outcome["steps"], outcome["tokens"]) == ("finished", 25, 25 * 128)
    assert [point.step for point in board.Scalars("val/loss")] == [10, 20, 25]
    assert outcome["val_loss"] < math.log(320) + 1  # the z-loss, about 30, is not in it
    last = {tag: board.Scalars(tag)[-1].value for tag in board.Tags()["scalars"]}
    assert last["val/perplexity"] == pytest.approx(math.exp(outcome["val_loss"]))
    assert last["train/perplexity"] == pytest.approx(math.exp(last["train/loss"]), rel=1e-5)
    expected = {"lambda": 0.2 * 3e-3 * 25 / (2.5 + 24), "alpha": 25**0.15, "beta": 24 / 32}
    assert {name: last[f"schedule/{name}"] for name in expected} == pytest.approx(expected)
    assert {"train/grad_norm", "schedule/lr", "speed/tokens_per_second", "speed/mfu"} <= last.keys()

    assert main(["validate", "--config", str(tmp_path / "config.yaml"), "--data.micro_batch_size=8"]) == 0
    assert float(capsys.readouterr().out.split("val_loss")[1].split()[0]) == pytest.approx(
        outcome["val_loss"], abs=2e-6
    )
    assert main(["fit", "--config", str(tmp_path / "config.yaml"), "--run_dir", str(tmp_path / "again")]) == 0
    assert_same_weights(tmp_path, tmp_path / "again")


def test_a_run_that_repeats_data_says_so_and_keeps_whole_batches(corpus, tmp_path, capsys):
    settings = {"data.batch_size": 900, "data.micro_batch_size": 300, "trainer.max_steps": 6, "model.default_omega": 4}
    assert fit(corpus, tmp_path, settings) == 0
    error = capsys.readouterr().err
    assert "will repeat data" in error and "erases the parameters" in error
    data = TokenData(str(corpus), seq_len=16, batch_size=900)
    assert data.passes(6) > 1 and len(data.train_sequences) % 900
    # The weights are all but erased, so a whole batch has about the loss of a uniform guess.
    assert list(curve(tmp_path).values())[1:] == pytest.approx([math.log(320)] * 5, rel=0.02)


@pytest.mark.parametrize("optimizer", ["adamw", "muon"])
def test_bfloat16_with_clipping_trains(corpus, tmp_path, optimizer):
    settings = {"trainer.precision": "bf16-mixed", "model.optimizer": optimizer, "trainer.max_steps": 20}
    assert fit(corpus, tmp_path, settings | {"model.optimizer_args": {"fused": optimizer == "adamw"}}) == 0
    assert result(tmp_path)["val_loss"] < curve(tmp_path)[1] - 0.5


@pytest.mark.parametrize(
    ("precision", "native", "warned"),
    [("bf16-mixed", False, True), ("bf16-mixed", True, False), ("32-true", False, False)],
)
def test_emulated_bfloat16_is_warned_of(corpus, tmp_path, capsys, monkeypatch, precision, native, warned):
    monkeypatch.setattr("lit_adana.planning.precision.cpu_capabilities", lambda: {"amx_bf16": native})
    assert fit(corpus, tmp_path, {"trainer.precision": precision, "trainer.max_steps": 1}) == 0
    assert ("emulates bfloat16" in capsys.readouterr().err) == warned


@pytest.mark.parametrize("step", [4, 5, 6])  # found by the validation, by the next loss, by the save
def test_a_diverged_run_keeps_its_last_good_checkpoint(corpus, tmp_path, capsys, step):
    monitors = [
        (f"lit_adana.callbacks.{name}Monitor", {"every_n_steps": 1}) for name in ("Tau", "SNR", "Spectrum", "Update")
    ]
    settings = callbacks(("support.PoisonAt", {"step": step}), *monitors)
    settings |= {"model.optimizer": "dana-star", "checkpoint.every_n_steps": 3, "checkpoint.keep": 1}
    assert fit(corpus, tmp_path, settings) == 3
    assert (result(tmp_path)["status"], result(tmp_path)["val_loss"]) == ("diverged", None)
    assert "step-00000003.ckpt" in capsys.readouterr().err
    assert all(param.isfinite().all() for param in load_model(tmp_path).parameters())
    assert fit(corpus, tmp_path, settings) == 3 and "already diverged" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model.optimizer": "adanna"}, "Did you mean 'adana'"),
        ({"model.optimizer": "no.such.factory"}, "cannot be imported"),
        ({"model.optimizer_args": {"kapa": 1}}, "Did you mean 'kappa'"),
        ({"model.optimizer_args": {"kappa": 2}}, "kappa must be a number in [0, 1]"),
        ({"model.optimizer_args": {"weight_decay": 0.1}}, "omega = weight_decay * lr * total_steps"),
        ({"model.haeds": 3}, "Did you mean 'model.heads'"),
        ({"model.heads": "many"}, "model.heads"),
        ({"model.heads": 1}, "no layers"),
        ({"model.ladder": "enoky"}, "Did you mean 'enoki'"),
        ({"model.lr": "auto", "model.optimizer": "log-adamw"}, "Give a number"),
        ({"model.lr": "auto", "model.optimizer_args": {"kappa": 0.5}}, "no law for adana at kappa=0.5"),
        ({"model.vocab_size": 100}, "vocabulary of 257"),
        ({"data.path": "no/such/folder"}, "no folder no/such/folder"),
        ({"data.micro_batch_size": 3}, "Use one of [1, 2, 4, 8]"),
        ({"trainer.devices": 3}, "does not divide among 3"),
        ({"data.seq_len": 50_000}, "too short"),
        ({"trainer.accumulate_grad_batches": 2}, "data.micro_batch_size"),
        ({"trainer.precision": "16-mixed"}, "Use bf16-mixed"),
        ({"trainer.strategy": "fsdp3"}, "fsdp3"),
        ({"config": "quikstart"}, "no config quikstart"),
    ],
    ids=str,
)
def test_mistakes_get_a_short_message(corpus, tmp_path, capsys, settings, message):
    assert main(arguments(corpus, tmp_path / "run", settings)) == 2
    error = capsys.readouterr().err
    assert message in error and len(error) < 700 and not (tmp_path / "run").exists()


CONFIG = "# é\nmodel:\n  heads: 8\n  lr: 1e-3\n  optimizer_args:\n    eps: 1e-6\ndata:\n"


@pytest.mark.parametrize(
    "content",
    [
        CONFIG.encode(),
        CONFIG.replace("\n", "\r\n").encode("utf-8-sig"),
        CONFIG.encode("utf-16"),
        CONFIG.replace("  ", "\t").encode(),
        CONFIG.replace(" ", "\xa0").encode(),
        b'{\n\t"model": {"heads": 8, "lr": 1e-3, "optimizer_args": {"eps": 1E-6}}\n}',
    ],
)
def test_configs_as_people_save_them(tmp_path, capsys, content):
    (tmp_path / "my config.yml").write_bytes(content)
    facts = plan(capsys, "--config", str(tmp_path / "my config.yml"), "--model.optimizer_args.delta=4e0")
    assert (facts["heads"], facts["lr"], facts["optimizer_args"]) == (8, 0.001, {"eps": 1e-6, "delta": 4, "omega": 4})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("model:\n  lr: 1\nmodel:\n  heads: 8\n", "line 3: found duplicate key"),
        ("model:\n  lr: [1\n", "line 3"),
        ("model:\n  haeds: 3\n", "Did you mean 'model.heads'"),
        ("- a list\n", "key: value"),
        ("model:\n\tlr: 1\n  heads: 8\n", "spaces in place of tabs"),
        ("model:\n  optimizer:\n  optimizer_args:\n", "model.optimizer is empty"),
        ("trainer:\n  num_nodes:\n", "trainer.num_nodes is empty"),
    ],
)
def test_a_broken_config_is_explained(tmp_path, capsys, content, message):
    (tmp_path / "a.yaml").write_text(content)
    assert main(["plan", "--config", str(tmp_path / "a.yaml")]) == 2
    assert message in capsys.readouterr().err


def test_flags_deep_inside_a_mapping_are_typed_and_keep_their_neighbours():
    flags = ["--model.optimizer_args={lr_scales: {mlp: 3}}", "--model.optimizer_args.lr_scales.embedding=2"]
    flags += ["--model.optimizer_args.lr_scales.head", "1e-1", "--model.optimizer_args.roles.a.b=head"]
    flags += ["--model.network=a.b", "--model.network_args.text.rope.theta=5", "--model.network_args.text.rope.on=true"]
    recipe = config_of(flags).model
    assert recipe.optimizer_args == {"lr_scales": {"mlp": 3, "embedding": 2, "head": 0.1}, "roles": {"a.b": "head"}}
    assert recipe.network_args == {"text": {"rope": {"theta": 5, "on": True}}}
