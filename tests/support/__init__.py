"""Small runs, in this process or in others, and what they leave behind."""

import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import torch
from lightning.pytorch import Callback
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from lit_adana.cli import main
from lit_adana.cli.flags import parse_flags
from lit_adana.storage import Records
from lit_adana.training import load_model
from lit_adana.training.assembly import plan_of
from lit_adana.training.config import RunConfig

TESTS = Path(__file__).parents[1]
ROOT = TESTS.parent
TINY = {
    "model.heads": 3,
    "model.head_dim": 6,
    "model.lr": 3e-3,
    "model.optimizer_args": {"fused": False},
    "data.seq_len": 16,
    "data.batch_size": 8,
    "data.val_tokens": 5 * 16,
    "trainer.max_steps": 8,
    "trainer.precision": "32-true",
    "trainer.accelerator": "cpu",
    "trainer.devices": 1,
    "trainer.log_every_n_steps": 1,
    "trainer.val_check_interval": 4,
    "trainer.enable_progress_bar": False,
}


def arguments(corpus, run_dir, settings=None, command="fit"):
    merged = {"data.path": corpus, "run_dir": run_dir} | TINY | (settings or {})
    values = {key: str(v) if isinstance(v, str | Path) else json.dumps(v) for key, v in merged.items()}
    return [command, *(f"--{key}={value}" for key, value in values.items())]


def config_of(flags):
    return RunConfig.of(parse_flags("fit", flags))


def planned(flags):
    config = config_of(flags)
    return plan_of(config, config.token_data(), {})


def fit(corpus, run_dir, settings=None):
    return main(arguments(corpus, run_dir, settings))


def start(command, **environment):
    path = os.pathsep.join([str(TESTS), str(TESTS / "sweeps"), os.environ["PYTHONPATH"]])
    return subprocess.Popen(
        [sys.executable, *map(str, command)],
        env=os.environ | {"PYTHONPATH": path} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    )


def finish(process, status=0):
    try:
        output, _ = process.communicate(timeout=900)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        raise
    assert process.returncode == status, output
    return output


def fit_in_subprocess(corpus, run_dir, settings=None, status=0):
    return finish(start(["-m", "lit_adana", *arguments(corpus, run_dir, settings)]), status)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def launch(folder, commands, nodes=1, ranks=2):
    """One torchrun agent for each node, on loopback."""
    (folder / "commands.json").write_text(json.dumps(commands))
    torchrun = ["-m", "torch.distributed.run", f"--nnodes={nodes}", f"--nproc-per-node={ranks}"]
    torchrun += ["--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    script = [TESTS / "support/many_runs.py", folder / "commands.json"]
    for agent in [start([*torchrun, f"--node-rank={node}", *script]) for node in range(nodes)]:
        finish(agent)


def on_two(strategy, **more):
    return {"trainer.devices": 2, "trainer.strategy": strategy, "data.micro_batch_size": 2} | more


def warned(recwarn):
    """All that was warned of since the last call."""
    text = " ".join(str(warning.message) for warning in recwarn)
    recwarn.clear()
    return text


def result(run_dir):
    return json.loads((run_dir / "result.json").read_text())


def records(run_dir, topic):
    return Records(run_dir / "metrics" / f"{topic}.jsonl").read()


def curve(run_dir, topic="train", name="loss"):
    return {record["step"]: record[name] for record in records(run_dir, topic)}


def events(run_dir):
    return EventAccumulator(str(run_dir / "tensorboard")).Reload()


def assert_same_weights(run_dir, other, atol=0.0):
    weights = [load_model(each, trust_remote_code=True).state_dict() for each in (run_dir, other)]
    torch.testing.assert_close(*weights, rtol=0, atol=atol)


def callbacks(*specs):
    return {"trainer.callbacks": [{"class_path": path, "init_args": args} for path, args in specs]}


def signal_at(step, name="SIGTERM", **options):
    return callbacks(("support.SignalAt", {"step": step, "name": name, **options}))


class SignalAt(Callback):
    """Signals its own process, or its group, inside the accumulation of an optimizer step."""

    def __init__(self, step: int, name: str, rank: int = 0, group: bool = False):
        self.step, self.number, self.rank, self.group = step, signal.Signals[name], rank, group

    def on_after_backward(self, trainer, module):
        if trainer.global_step + 1 == self.step and trainer.global_rank == self.rank:
            self.step = None
            os.kill(0 if self.group else os.getpid(), self.number)


class PoisonAt(Callback):
    def __init__(self, step: int):
        self.step = step

    def on_train_batch_end(self, trainer, module, *_):
        if trainer.global_step == self.step:
            module.model.norm.weight.data.fill_(float("nan"))


class LogsItsStep(Callback):
    def on_train_batch_end(self, trainer, module, *_):
        module.log("own/step", float(trainer.global_step))


def released_model():
    model = torch.nn.ModuleDict({"up": torch.nn.Linear(4, 6), "score": torch.nn.Linear(6, 3)})
    model.cls_token = torch.nn.Parameter(torch.ones(1, 1, 4))
    return model


def train_briefly(optimizer):
    """Three steps on seeded gradients. Returns the parameters, in the optimizer's order."""
    params, generator = (
        [p for group in optimizer.param_groups for p in group["params"]],
        torch.Generator().manual_seed(0),
    )
    for _ in range(3):
        for param in params:
            param.grad = torch.randn(param.shape, generator=generator)
        optimizer.step()
    return [param.detach().clone() for param in params]
