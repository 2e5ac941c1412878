"""Sweeps of `fit` whose runs have planted losses, and are never trained."""

import math

from lit_adana.storage import write_json
from lit_adana.sweeps.trials import trials_of
from support import TINY


def resolve(sweep):
    return trials_of(sweep).all()


def settings_for(corpus, folder, **more):
    fixed = {key: value for key, value in TINY.items() if key != "model.lr"} | {"data.path": str(corpus)}
    fixed["model.default_omega"] = 4  # which the planted losses assume
    return {"set": fixed, "out": str(folder / "out"), "store": str(folder / "store"), "workers": 1} | more


class InThisProcess:
    capacity = 1

    def __init__(self, *_):
        pass

    def execute(self, trial):
        trial.job().in_worker(1)
        return trial.folder

    def close(self):
        pass


class PlantedBackend:
    """Records each run, and stores a subclass's `outcome` as its result."""

    capacity = 2

    def __init__(self):
        self.runs = []

    def execute(self, run):
        self.runs.append(run)
        run.folder.mkdir(parents=True)
        write_json(run.folder / "result.json", "result", self.outcome(run))

    def close(self):
        pass


class Planted(PlantedBackend):
    """Stands in for training, with the best rate at 0.5·P^(−1/2)."""

    def outcome(self, run):
        off = math.log(run.plan.lr / (0.5 * run.plan.shape.non_embedding_params**-0.5))
        return {"status": "diverged", "val_loss": None} if off > 1 else {"status": "finished", "val_loss": 3 + off**2}
