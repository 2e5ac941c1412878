"""Each published table has every run that its figure's config asks for."""

from dataclasses import replace

import pandas as pd
import pytest
from support import ROOT
from support.fit_sweeps import PlantedBackend

from lit_adana.figures import catalog
from lit_adana.sweeps.driver import run_sweep

TABLES = {name: name for name in ("batches", "headline", "horizon", "tuned-scaling", "claims", "ablation")}
TABLES |= {"one-line": "llama", "scaling": "cpu-python-stdlib"}


class FromTheTable(PlantedBackend):
    """By a run's settings. Its name would not do, since the corpora differ with the builds of Python and torch.

    Each row is given once, in order. Two parts of an experiment may have made one run in different precisions.
    """

    capacity = 1  # two threads would undo each other's removal of a row

    def __init__(self, table):
        super().__init__()
        self.table = table

    def outcome(self, run):
        settings = {"optimizer": run.optimizer, "steps": run.plan.steps, "batch_size": run.plan.batch_size}
        rows = self.table[(self.table["lr"] / run.lr - 1).abs() < 1e-3]
        for name, value in (settings | run.point | run.tunable | {"seed": run.seed}).items():
            rows = rows[rows[name] == value] if name in rows else rows
        assert len(rows), f"no row for {run.label}"
        self.table = self.table.drop(rows.index[0])
        return rows[["status", "val_loss"]].iloc[0].to_dict()


@pytest.mark.slow
@pytest.mark.parametrize("figure", TABLES)
def test_no_config_asks_for_a_run_that_its_table_lacks(figure, corpus, tmp_path):
    backend = FromTheTable(pd.read_csv(ROOT / f"docs/results/{TABLES[figure]}.csv"))
    for sweep in catalog._sweeps(catalog.FIGURES[figure], "cpu", str(corpus), tmp_path):
        sweep.set["data.val_tokens"] = 256
        assert run_sweep(replace(sweep, store=f"{sweep.out}-store"), backend) == 0
    spare = 4 if figure == "claims" else 0  # a fourth learning rate for some settings
    assert len(backend.table) == spare
