"""The callbacks and the optimizer inside someone else's LightningModule."""

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback, LearningRateFinder
from lightning.pytorch.loggers import TensorBoardLogger
from support import records
from support.own_networks import Tiny
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.custom_scalar.layout_pb2 import Layout

from lit_adana import callbacks
from lit_adana.optim import create_optimizer, statistics

BATCHES = [{"input_ids": ids} for ids in torch.randint(32, (24, 16, 8), generator=torch.Generator().manual_seed(0))]
MONITORS = ("TauMonitor", "SNRMonitor", "SpectrumMonitor", "UpdateMonitor")

pytestmark = pytest.mark.filterwarnings("ignore:.*Monitor is off")


class Own(lightning.LightningModule):
    def __init__(self, name="adana", lr=1e-2):
        super().__init__()
        torch.manual_seed(0)
        self.net, self.name, self.lr = Tiny(32, 8, width=24), name, lr

    def training_step(self, batch, index):
        return torch.nn.functional.cross_entropy(self.net(batch["input_ids"]).mT, (batch["input_ids"] + 1) % 32)

    def configure_optimizers(self):
        eager = {} if self.name.startswith(("adamw", "sgd")) else {"fused": False}
        return create_optimizer(self.name, self.net, lr=self.lr, total_steps=400, **eager)


def flat(module):
    return torch.cat([param.detach().flatten() for param in module.parameters()])


def fit(module, folder, *watchers, batches=BATCHES, **settings):
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    settings = (
        quiet | {"max_steps": 6, "log_every_n_steps": 1, "accelerator": "cpu", "default_root_dir": folder} | settings
    )
    lightning.Trainer(callbacks=list(watchers), **settings).fit(module, torch.utils.data.DataLoader(batches, None))
    return module


def test_every_callback_reports_once_a_step_and_changes_nothing(tmp_path):
    watchers = [*(getattr(callbacks, name)(every_n_steps=2) for name in MONITORS), callbacks.Throughput()]
    watched = fit(Own("dana-star"), tmp_path, *watchers, accumulate_grad_batches=3)
    assert torch.equal(flat(watched), flat(fit(Own("dana-star"), tmp_path, accumulate_grad_batches=3)))
    for topic in ("tau", "snr", "spectrum", "updates"):
        assert [record["step"] for record in records(tmp_path, topic)] == [1, 2, 4, 6], topic
    assert [record["step"] for record in records(tmp_path, "speed")] == [1, 2, 3, 4, 5, 6]
    for tag, value in statistics(watched.trainer.optimizers[0]).items():
        topic, _, name = tag.partition("/")
        assert topic == "updates" or records(tmp_path, topic)[-1][name] == value


@pytest.mark.parametrize("name", ["adana", "adamw", "muon", "soap-dana", "sgd-momentum"])
def test_the_update_monitor_shows_what_happens_under_lightnings_clipping(tmp_path, name):
    states = []
    recorder = LambdaCallback(on_train_batch_end=lambda _, module, *__: states.append(flat(module)))
    fit(Own(name), tmp_path, callbacks.UpdateMonitor(), recorder, gradient_clip_val=0.01)
    shown, change = records(tmp_path, "updates")[-1], (states[-1] - states[-2]).norm().item()
    assert [shown["grad_norm/all"], shown["update_norm/all"]] == pytest.approx([0.01, change], rel=1e-3)


@pytest.mark.parametrize("name", ["adana", "adamw"])
def test_the_run_after_lightnings_finder_is_that_of_the_found_rate(tmp_path, name):
    same = {"batches": BATCHES[:1] * 30}
    tuned = fit(Own(name, 0.5), tmp_path, LearningRateFinder(1e-4, 3e-2, num_training_steps=25), **same, max_steps=30)
    assert tuned.lr < 0.05
    torch.testing.assert_close(flat(tuned), flat(fit(Own(name, tuned.lr), tmp_path, **same, max_steps=30)))


@pytest.mark.parametrize("name", ["adamw", "dana-star"])
def test_the_page_has_the_norms_and_no_chart_without_a_line(tmp_path, name):
    logger = TensorBoardLogger(tmp_path)
    fit(Own(name), tmp_path, *(getattr(callbacks, each)() for each in MONITORS), logger=logger)
    events = EventAccumulator(logger.log_dir).Reload()
    (written,) = events.Tensors("custom_scalars__config__")
    rows = Layout.FromString(written.tensor_proto.string_val[0]).category
    tags = {tag.rstrip("$") for row in rows for chart in row.chart for tag in chart.multiline.tag}
    assert {"updates/weight_norm/mlp", "updates/grad_norm/norm"} <= tags <= set(events.Tags()["scalars"])
    assert ("tau/median/mlp" in tags) == (name == "dana-star")
