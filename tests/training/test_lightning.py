"""Lightning's own callbacks and flags work in `fit`, and a run's config is changed without flags."""

import math

import pytest
import torch
from support import callbacks, config_of, curve, events, fit, fit_in_subprocess, on_two, result

from lit_adana.errors import InputError
from lit_adana.training.config import RunConfig, as_yaml
from lit_adana.training.validation import ValidationLoss


def stopping_on(monitor):
    return callbacks(("lightning.pytorch.callbacks.EarlyStopping", {"monitor": monitor, "min_delta": 9, "patience": 1}))


@pytest.mark.parametrize("monitor", ["train/loss", "train/grad_norm", "val/loss", "val/bits_per_byte"])
def test_early_stopping_ends_the_run_for_good(monitor, corpus, tmp_path, capsys):
    settings = stopping_on(monitor) | {"trainer.val_check_interval": 2}
    assert fit(corpus, tmp_path, settings) == fit(corpus, tmp_path, settings) == 0
    found = result(tmp_path)
    assert (found["status"], found["steps"], found["val_loss"]) == ("stopped early", 4, curve(tmp_path, "val")[4])
    assert max(curve(tmp_path)) == 4 and "already stopped early" in capsys.readouterr().err


@pytest.mark.slow
def test_early_stopping_on_two_ranks(corpus, tmp_path):
    fit_in_subprocess(corpus, tmp_path, on_two("ddp") | stopping_on("train/loss") | {"trainer.val_check_interval": 2})
    assert result(tmp_path)["steps"] == 4


def test_the_learning_rate_monitor_shows_the_rate_of_the_coming_step(corpus, tmp_path, capsys):
    settings = callbacks(("lightning.pytorch.callbacks.LearningRateMonitor", {"logging_interval": "step"}))
    settings |= {"model.schedule": "linear", "model.warmup_steps": 0, "model.final_lr_fraction": 0}
    assert fit(corpus, tmp_path, settings) == 0 and "Warning: You have" not in capsys.readouterr().err
    logged = events(tmp_path)
    tag = next(tag for tag in logged.Tags()["scalars"] if tag.startswith("lr-"))
    rates = {event.step: event.value for event in logged.Scalars(tag)}
    assert rates == pytest.approx({step: 3e-3 * (1 - step / 8) for step in range(8)})


@pytest.mark.parametrize(("value", "said"), [(True, "1 step and"), (3, "3 steps and")])
def test_a_fast_dev_run_writes_nothing(value, said, corpus, tmp_path, capsys):
    assert fit(corpus, tmp_path / "run", {"trainer.fast_dev_run": value, "config": "diagnostics"}) == 0
    assert said in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_the_validation_loss_weighs_each_token_alike():
    metric = ValidationLoss([1, 2, 4], torch.device("cpu"), over_ranks=False)
    metric.update(torch.tensor(6.0), torch.tensor([[0, 1, 2]]))
    metric.update(torch.tensor(4.0), torch.tensor([[2, -100, -100]]))
    assert metric.compute() == pytest.approx({"loss": 2.5, "perplexity": 12.182494, "bits_per_byte": 1.311541})


def test_a_config_comes_back_from_its_file_as_another_process_reads_it(tmp_path):
    (tmp_path / "a.yaml").write_text("model: {grad_clip: inf, compile: yes, lr: 1e-3}\nrun_dir: 2026-01-02\n")
    config = RunConfig.read(
        ["diagnostics", str(tmp_path / "a.yaml")], {"corpus_fingerprint": "1e5", "seed_everything": 3}
    )
    assert (config.model.grad_clip, config.model.compile, config.run_dir) == (math.inf, True, "2026-01-02")
    (tmp_path / "b.yaml").write_text(as_yaml(config.as_plain()))
    assert config_of(["--config", str(tmp_path / "b.yaml")]) == config and config.corpus_fingerprint == "1e5"


MONITOR = "lit_adana.callbacks.TauMonitor"


@pytest.mark.parametrize(
    "settings",
    [
        {"model.lr": 1, "seed_everything": 3, "data.batch_size": 4, "checkpoint.keep": 1, "trainer.precision": 32},
        {"model.optimizer_args": {"lr_scales": {"mlp": 3}}, "model.optimizer_args.lr_scales.head": 0.5},
        {"model.optimizer_args.omega": "2", "model.z_loss": "1e-4", "model.compile": "no"},
        {"trainer.callbacks+": MONITOR},
        {"trainer.callbacks+": MONITOR, "trainer.callbacks.every_n_steps": 7},
        {
            "trainer.strategy": {"class_path": "lit_adana.training.FSDP2Strategy"},
            "trainer.strategy.init_args.hybrid": True,
        },
    ],
)
def test_settings_give_the_config_that_their_flags_give(settings):
    bases, flags = ["enoki", "diagnostics"], [f"--{key}={value}" for key, value in settings.items()]
    base = RunConfig.read(bases, {})
    assert base.override(settings) == config_of([*(f"--config={name}" for name in bases), *flags]) != base
    assert base == RunConfig.read(bases, {})


@pytest.mark.parametrize(
    ("settings", "message"), [({"model.haeds": 2}, "model.heads"), ({"data.seq_len": "x"}, "data.seq_len")]
)
def test_a_wrong_setting_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        RunConfig.read([], {}).override(settings)
