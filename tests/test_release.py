"""A release has one version, and a public interface that changes only on purpose."""

import importlib
import subprocess

import pytest
from ruamel.yaml import YAML
from support import ROOT, fit, result

import lit_adana
from lit_adana.cli import main

PUBLIC = {
    "optim": "ADana ADanaW DanaMK4 DanaStar DanaStarMK4 MatrixMethod MuonDanaW SoapDana add_log_time_decay "
    "clipped_gradients create_optimizer from_adamw optimizer_names parameter_groups print_roles "
    "register_optimizer statistics",
    "models": "Architecture Transformer architecture",
    "training": "FSDP2Strategy LanguageModel load_model",
    "callbacks": "SNRMonitor SpectrumMonitor TauMonitor Throughput UpdateMonitor",
    "reports": "Verdict judge",
    "sweeps": "sweep",
}


@pytest.mark.parametrize("package", PUBLIC)
def test_the_public_names_are_these_and_the_manual_lists_them(package):
    module, names = importlib.import_module(f"lit_adana.{package}"), PUBLIC[package].split()
    assert sorted(module.__all__) == names and all(getattr(module, name) for name in names)
    assert [name for name in names if f"`{name}" not in (ROOT / "docs/api.md").read_text()] == []


def test_the_version_and_the_commit_are_recorded(corpus, tmp_path, capsys):
    assert main(["--version"]) == fit(corpus, tmp_path) == 0
    versions, said = result(tmp_path)["versions"], capsys.readouterr().out
    assert (
        versions["lit_adana"]
        == YAML(typ="safe").load((ROOT / "CITATION.cff").read_text())["version"]
        == lit_adana.__version__
    )
    assert said.startswith(f"lit_adana {lit_adana.__version__}")
    if (ROOT / ".git").exists():
        head = subprocess.run(["git", "rev-parse", "HEAD"], cwd=ROOT, capture_output=True, text=True).stdout[:12]
        assert head in said and (versions["commit"] or "").startswith(head)
