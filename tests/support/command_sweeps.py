"""Sweeps of small programs, run in this process."""

import json
import sys
from pathlib import Path
from types import SimpleNamespace

import pandas as pd

from lit_adana.sweeps.driver import run_sweep
from lit_adana.sweeps.running import runner, time_limit
from lit_adana.sweeps.spec import make_sweep

PLANTED = """
import json, math, random, sys
name, lr, wd, tokens, seed, data, out = sys.argv[1:]
best, gain = {"adamw": (4e-3, 1.0), "=new one": (1e-3, 1.5 if data == "code" else 1.2)}[name]
loss = 2 + 300 / (gain * int(tokens)) ** 0.3 + 0.05 * math.log(float(lr) / best) ** 2 + (float(wd) - 0.2) ** 2
loss = loss + random.Random(str(sys.argv[:-1])).gauss(0, 0.001) if float(lr) < 8 * best else math.nan
more = {"params": 5000, "speed": {"mfu": 0.4}} if loss == loss else {}
json.dump({"val_loss": loss} | more, open(out + "/result.json", "w"))
"""


PYTHON = [sys.executable, "-S"]


class InProcess:
    """Spares each sweep the start of a worker."""

    capacity = 2

    def __init__(self):
        self.executed = []

    def execute(self, trial):
        self.executed.append(trial)
        trial.folder.mkdir(parents=True, exist_ok=True)
        trial.job().in_worker(1.0)
        return trial.folder / "log.txt"

    def close(self):
        pass


def settings(script, arguments="{lr}", **more):
    Path("train.py").write_text(script)
    command = f"{' '.join(PYTHON)} train.py {arguments}"
    return {"command": command, "read": {"val_loss": r"loss (\S+)"}, "axes": {}, "lr": [0.1], "out": "out"} | more


def swept(settings, status=0, **options):
    """The table, and how many runs were made."""
    backend = InProcess()
    assert run_sweep(make_sweep(settings), backend, **options) == status
    return pd.read_csv("out/results.csv"), len(backend.executed)


class OnAClock(InProcess):
    """A run takes a second for each million tokens."""

    capacity = 1

    def __init__(self, monkeypatch):
        super().__init__()
        self.now = 1.0
        for module in (runner, time_limit):
            monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: self.now))

    def execute(self, trial):
        self.now += trial.size.tokens / 1e6
        log = super().execute(trial)
        result = trial.folder / "result.json"
        result.write_text(json.dumps(json.loads(result.read_text()) | {"hours": trial.size.tokens / 1e6 / 3600}))
        return log


def planted(**more):
    axes = {"optimizer": ["adamw", "=new one"], "tokens": [1e7, 2e7], "seed": [0, 1]}
    search = {"start": 0.002, "max_runs": 4, "carried_runs": 2, "lr_alone": False}
    sweep = settings(PLANTED, "{optimizer} {lr} {wd} {tokens} {seed} code {run_dir}", axes=axes, search=search)
    return sweep | {"read": {}, "lr": "search", "tune": {"wd": [0, 0.1, 0.2]}} | more
