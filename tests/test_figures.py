import re

import pandas as pd
import pytest
from support import ROOT, TESTS

from lit_adana.cli import main
from lit_adana.figures.catalog import FIGURES
from lit_adana.reports.findings import Findings
from lit_adana.reports.table import read_table


def test_make_help_lists_every_figure_with_its_true_cost(capsys):
    listed = dict(re.findall(r"^fig-([\w-]+): ## .*\((.*)\)$", (ROOT / "Makefile").read_text(), re.MULTILINE))
    assert listed.keys() == FIGURES.keys()
    counted = {name: cost.split()[0] for name, cost in listed.items() if cost[0].isdigit()}
    assert main(["figure", *counted, "--dry_run"]) == 0
    assert dict(re.findall(r"fig-([\w-]+) at the cpu scale: (\d+)", capsys.readouterr().out)) == counted


def test_a_figure_is_redrawn_from_a_table_without_training(tmp_path):
    table = TESTS / "data" / "qwen3_published_losses.csv"
    assert main(["figure", "qwen3", f"--results={table}", f"--out={tmp_path}", f"--runs={tmp_path / 'runs'}"]) == 0
    drawn = pd.read_csv(tmp_path / "qwen3.csv").query("optimizer == 'adana'")
    assert drawn["multiplier"].iloc[0] == pytest.approx(1.341, abs=5e-4)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["qwen3.csv", "qwen3.pdf", "qwen3.png"]


def test_the_manuals_multipliers_follow_from_the_committed_table():
    findings = Findings(read_table(ROOT / "docs/results/cpu-python-stdlib.csv")[0], "adamw")
    page = (ROOT / "docs/figures.md").read_text()
    for optimizer, points in findings.multipliers.query("not baseline").groupby("optimizer"):
        (row,) = re.findall(rf"^\| `{optimizer}` \|.*", page, re.MULTILINE)
        measured = [f"{p.multiplier:.2f}{'*' * p.extrapolated} ({p.low:.2f}–{p.high:.2f})" for p in points.itertuples()]
        assert re.findall(r"[\d.]+\*? \(.*?\)", row) == measured
