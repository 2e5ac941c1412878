import re

import pandas as pd
import pytest
from support import ROOT, TESTS

from lit_adana.cli import main
from lit_adana.figures.catalog import FIGURES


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
