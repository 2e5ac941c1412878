import numpy as np
import pytest
import torch
from support import arguments, assert_same_weights, callbacks, curve, events, fit, records, result, signal_at
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from lit_adana.analysis.spectrum import fit_spectrum
from lit_adana.callbacks.spectrum import _covariance, _eigenvalues
from lit_adana.cli import main
from lit_adana.run_folder.checkpoints import list_checkpoints

STAR = {"model.optimizer": "dana-star-mk4", "checkpoint.every_n_steps": 1}
ALL = callbacks(
    *((f"lit_adana.callbacks.{n}Monitor", {"every_n_steps": 3}) for n in ("Tau", "SNR", "Spectrum", "Update"))
)


@pytest.fixture(scope="module")
def watched(corpus, tmp_path_factory):
    run_dir = tmp_path_factory.mktemp("watched")
    assert fit(corpus, run_dir, STAR | ALL | {"model.optimizer_args": {"fused": False, "clipsnr": 0.5}}) == 0
    return run_dir


@pytest.mark.parametrize("two_rho", [0.6, 1.0, 1.5, 2.5])
@pytest.mark.parametrize("width", [64, 384])
def test_the_spectrum_fit_recovers_a_planted_exponent(two_rho, width):
    rotation = torch.linalg.qr(torch.randn(width, width)).Q
    activations = torch.randn(4096, width) * torch.arange(1, width + 1) ** (-two_rho / 2) @ rotation + 5
    fitted = fit_spectrum(_eigenvalues(_covariance(activations)), 4096)
    assert fitted.two_rho == pytest.approx(two_rho, rel=0.05) and fitted.r_squared > 0.99
    assert two_rho == 1 or fitted.kappa == (None if two_rho < 1 else pytest.approx(1 / two_rho, rel=0.05))


def test_diagnostics_change_neither_the_weights_nor_the_random_state(corpus, tmp_path):
    assert fit(corpus, tmp_path / "plain", STAR) == 0
    state = torch.get_rng_state()
    assert fit(corpus, tmp_path / "watched", STAR | {"config": "diagnostics"}) == 0
    assert torch.equal(state, torch.get_rng_state())
    assert_same_weights(tmp_path / "plain", tmp_path / "watched")
    assert all(records(tmp_path / "watched", topic) for topic in ("tau", "snr", "spectrum", "updates"))


def test_what_reaches_tensorboard(watched):
    tags = events(watched).Tags()
    assert {"tau/log10/embedding", "tau/log10/head"} <= set(tags["histograms"])
    assert set(tags["images"]) == {"tau/cdf", "spectrum/eigenvalues"} and tags["tensors"] == [
        "custom_scalars__config__"
    ]
    sites = ("embedding", "mlp_in_0", "mlp_hidden_1", "final_norm")
    assert {f"spectrum/{name}/{site}" for name in ("two_rho", "r_squared") for site in sites} <= set(tags["scalars"])
    assert list(curve(watched, "spectrum", "kappa_in_use")) == [0, 3, 6, 8]
    assert list(curve(watched, "snr", "schedule")) == [1, 3, 6, 8]


def test_theory_is_a_run_of_its_own_under_the_tags_of_the_measurements(watched):
    theory = EventAccumulator(str(watched / "tensorboard/theory")).Reload()
    assert {point.step: point.value for point in theory.Scalars("snr/amplification/mlp")} == pytest.approx(
        {step: (step - 1) ** 0.15 for step in (1, 3, 6, 8)}
    )
    assert (
        "updates/relative/mlp" in theory.Tags()["scalars"] and "updates/relative/norm" not in theory.Tags()["scalars"]
    )


def test_tau_and_snr_against_the_saved_state(watched):
    state = torch.load(list_checkpoints(watched)[-1])["optimizer"]["state"]["embedding.weight"]
    q = state["tau"].clamp(max=0.5)
    frequency = (q / (1 - q)).clamp(min=1 / 8)
    mfac = state["m"].abs() / (state["v"].sqrt() + 1e-8) / frequency.sqrt()
    amplified = (7 * state["tau"]).clamp(min=1) ** 0.15 * mfac
    expected = {"m_norm": state["m"].norm(), "mfac": mfac.mean(), "alpha_fac": amplified.clamp(max=0.5).mean()}
    expected |= {"clipped": (amplified > 0.5).float().mean(), "amplification": expected["alpha_fac"] / mfac.mean()}
    snr, tau = records(watched, "snr")[-1], records(watched, "tau")[-1]
    for name, value in expected.items():
        assert snr[f"{name}/embedding"] == pytest.approx(value.item(), rel=1e-4) and value > 0
    below = [(frequency < edge).float().mean().item() for edge in tau["edges"][:-1]]
    np.testing.assert_allclose(tau["cdf/embedding"], [*below, 1], atol=1e-3)


@pytest.mark.filterwarnings("ignore:.*Monitor is off")
@pytest.mark.parametrize("optimizer", ["adana", "adamw", "muon", "sgd-momentum"])
def test_update_norms_against_consecutive_checkpoints(corpus, tmp_path, optimizer):
    options = {"fused": False} if optimizer in ("adana", "muon") else {}
    assert fit(corpus, tmp_path, STAR | ALL | {"model.optimizer": optimizer, "model.optimizer_args": options}) == 0
    before, after = (
        torch.cat([w.flatten() for name, w in torch.load(path)["state_dict"].items() if ".mlp." in name])
        for path in list_checkpoints(tmp_path)[-2:]
    )
    logged = records(tmp_path, "updates")[-1]
    assert logged["weight_norm/mlp"] == pytest.approx(before.norm().item(), rel=1e-5)
    assert logged["relative/mlp"] == pytest.approx(((after - before).norm() / before.norm()).item(), rel=1e-4)
    assert logged["grad_norm/all"] == pytest.approx(min(curve(tmp_path, name="grad_norm")[8], 0.5), rel=1e-4)


def test_a_monitor_that_does_not_apply_says_so_once(corpus, tmp_path, capsys):
    assert fit(corpus, tmp_path, ALL | {"model.optimizer": "adamw"}) == 0
    said = [line.split()[1] for line in capsys.readouterr().err.splitlines() if "is off" in line]
    assert said == ["TauMonitor", "SNRMonitor"] and not records(tmp_path, "tau")


def test_the_spectrum_runs_under_validate(corpus, watched):
    settings = ALL | {"ckpt_path": list_checkpoints(watched)[0]}
    assert main(arguments(corpus, watched, settings, "validate")) == 0
    name = "eigenvalues/final_norm"
    assert curve(watched / "validate", "spectrum", name) == {6: curve(watched, "spectrum", name)[6]}


@pytest.mark.slow
def test_a_compiled_model_is_watched_and_its_checkpoint_resumes_eagerly(corpus, watched, tmp_path):
    settings = STAR | ALL | {"model.optimizer_args": {"fused": False, "clipsnr": 0.5}}
    stop = {"trainer.callbacks": ALL["trainer.callbacks"] + signal_at(6)["trainer.callbacks"]}
    assert fit(corpus, tmp_path, settings | stop | {"model.compile": True}) == 143
    assert fit(corpus, tmp_path, settings) == 0
    assert result(tmp_path)["val_loss"] == pytest.approx(result(watched)["val_loss"], abs=1e-5)
    for topic, name in (("spectrum", "two_rho/mlp_hidden_1"), ("updates", "relative/all")):
        assert curve(tmp_path, topic, name) == pytest.approx(curve(watched, topic, name), rel=1e-3)
