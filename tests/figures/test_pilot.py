"""`make fig-pilot`: its smoke scale for real, and its full plan with planted losses."""

import math

import pandas as pd
import pytest
from support.fit_sweeps import PlantedBackend

from lit_adana.cli import main
from lit_adana.figures import calibration, catalog, drop_ins
from lit_adana.figures.results import Results
from lit_adana.reports.reading.table import read_table
from lit_adana.sweeps import driver
from lit_adana.sweeps.running.time_limit import TimeLimit
from lit_adana.sweeps.trials import trials_of

GAINS = {"adamw": 0.0, "adanaw": 0.03, "muon": 0.1, "muon-danaw": 0.11}


def pilot(folder, *flags):
    return main(["figure", "pilot", "--scale=smoke", f"--runs={folder}", f"--out={folder}", *flags])


class InThisProcess:
    """Spares the test the start of two workers."""

    capacity = 1

    def __init__(self, *_):
        pass

    def execute(self, trial):
        trial.job().in_worker(1.0)
        return trial.folder / "log.txt"

    def close(self):
        pass


def test_the_smoke_scale_runs_and_is_remade_from_its_table_alone(corpus, tmp_path, monkeypatch):
    monkeypatch.setattr(driver, "LocalWorkers", InThisProcess)
    monkeypatch.setitem(catalog.FIGURES["pilot"].seconds, "smoke", 0.1)  # so that any machine gets the least steps
    assert pilot(tmp_path / "here", f"--data={corpus}") == 0
    (table,) = (path for path in (tmp_path / "here").rglob("results.csv") if "timing" not in path.parts)
    drawn = pd.read_csv(tmp_path / "here/pilot.csv")
    losses = pd.read_csv(table).query("stage == 'final'").groupby(["optimizer", "steps"])["val_loss"].mean()
    assert len(drawn) == 4 and (drawn["gain_low"] < drawn["gain_high"]).all()
    for row in drawn.itertuples():
        assert row.gain == pytest.approx(losses[row.rival, row.steps] - losses[row.optimizer, row.steps], abs=1e-5)

    monkeypatch.setattr(InThisProcess, "execute", lambda *_: pytest.fail("the table has every run"))
    assert pilot(tmp_path / "there", f"--data={corpus}", f"--reuse={table}") == 0
    assert (tmp_path / "there/pilot.csv").read_text() == (tmp_path / "here/pilot.csv").read_text()


class Planted(PlantedBackend):
    capacity = 1

    def outcome(self, run):
        loss = 2 + run.plan.steps**-0.3 + 0.01 * math.log(run.lr / 8e-3) ** 2 + 0.002 * (run.seed % 3)
        return {"status": "finished", "val_loss": loss - GAINS[run.optimizer]}


@pytest.fixture
def sweep(tmp_path):
    return catalog._sweep("pilot", "smoke", None, tmp_path)


@pytest.mark.slow
def test_a_table_that_is_cut_short_already_has_whole_pairs(sweep, tmp_path):
    backend = Planted()
    assert driver.run_sweep(sweep, backend) == 0
    table, order = read_table(tmp_path / sweep.out)[0], [run.folder.name for run in backend.runs]
    first_pair = next(place for place, run in enumerate(backend.runs) if run.optimizer in ("adanaw", "muon-danaw"))
    assert first_pair < len(order) / 4
    for count in (first_pair + 1, len(order) // 2, len(order)):
        rows = drop_ins.gains(Results(table[table["run"].isin(order[:count])], tmp_path))
        assert rows and all(row["gain"] == pytest.approx(GAINS[row["optimizer"]] - GAINS[row["rival"]]) for row in rows)


@pytest.mark.slow
@pytest.mark.parametrize("step_seconds", [1e-3, 1e-9])
def test_the_lengths_fill_the_time_but_repeat_no_data(sweep, monkeypatch, step_seconds):
    monkeypatch.setattr(calibration, "_step_seconds", lambda *_: step_seconds)
    fitted = calibration.calibrated(sweep, 100, None, TimeLimit())
    driver.run_sweep(fitted, backend := Planted())
    passes = max(trial.passes for trial in trials_of(fitted).all())
    if step_seconds == 1e-9:
        assert 0.99 < passes <= 1
    else:
        assert step_seconds * sum(run.plan.steps for run in backend.runs) == pytest.approx(70, rel=0.01)


def test_the_full_scale_is_refused_without_a_gpu(tmp_path, capsys):
    assert main(["figure", "pilot", "--scale=paper", f"--runs={tmp_path}", f"--out={tmp_path}"]) == 2
    assert "needs a GPU" in capsys.readouterr().err
