"""Whole runs of `fit` on the device, against the same runs in float64 on the CPU."""

import json
import signal
import warnings
import weakref

import pytest
import torch
from lightning.pytorch import Callback
from support import arguments, callbacks, curve, fit, fit_in_subprocess, records, result, signal_at
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from lit_adana.cli import main
from lit_adana.training import load_model, readings

EXACT = {"trainer.precision": "64-true", "trainer.accelerator": "cpu", "model.compile": False}
LLAMA = {"model_type": "llama", "vocab_size": 320, "hidden_size": 32, "intermediate_size": 64}
LLAMA |= {"num_hidden_layers": 2, "num_attention_heads": 2}
# As in the ladders. Beside the usual 0.02, the steps are so large that they amplify any rounding.
LLAMA["initializer_range"] = 32**-0.5
READS = {"item", "tolist", "__float__", "__int__", "__bool__", "__index__", "nonzero", "bincount"}


def on(device, **more):
    """With the optimizer's kernel where that compiles quickly."""
    return {"trainer.accelerator": device, "model.optimizer_args": {"fused": device != "cpu"}} | more


def exactly(corpus, run_dir, settings):
    assert fit(corpus, run_dir, settings | EXACT | {"model.optimizer_args": {"fused": False}}) == 0
    return run_dir


@pytest.mark.parametrize(
    ("network", "compiled"),
    [("enoki", False), *(pytest.param(name, True, marks=pytest.mark.slow) for name in ("enoki", "qwen3", "llama"))],
)
def test_a_bfloat16_run_that_is_killed_and_resumed_follows_float64(device, corpus, tmp_path, network, compiled):
    (tmp_path / "config.json").write_text(json.dumps(LLAMA))
    ladder = {"model.ladder": network, "model.heads": 2, "model.head_dim": 16}
    settings = {"model.network": tmp_path / "config.json"} if network == "llama" else ladder
    settings |= {"trainer.max_steps": 40, "trainer.val_check_interval": 20, "checkpoint.every_n_steps": 5}
    settings |= on(device) | {"trainer.precision": "bf16-mixed", "model.compile": compiled}
    fit_in_subprocess(corpus, tmp_path / "run", settings | signal_at(18, "SIGKILL"), status=-signal.SIGKILL)
    assert list((tmp_path / "run/checkpoints").glob("step-*.ckpt"))
    assert fit(corpus, tmp_path / "run", settings) == 0
    exact = exactly(corpus, tmp_path / "exact", settings)
    assert curve(exact)[40] < curve(exact)[1] - 1
    # bfloat16 keeps 8 bits, which is 0.02 of a loss of 5.
    assert curve(tmp_path / "run") == pytest.approx(curve(exact), abs=0.03)
    assert result(tmp_path / "run")["val_loss"] == pytest.approx(result(exact)["val_loss"], abs=0.03)


@pytest.mark.parametrize("optimizer", ["adana", "adamw"])
def test_a_checkpoint_goes_to_the_cpu_and_back(device, corpus, tmp_path, optimizer):
    settings = {"model.optimizer": optimizer, "trainer.max_steps": 12}
    assert fit(corpus, tmp_path / "run", settings | on(device) | signal_at(4)) == 143
    assert fit(corpus, tmp_path / "run", settings | signal_at(8)) == 143
    assert fit(corpus, tmp_path / "run", settings | on(device)) == 0
    exact = exactly(corpus, tmp_path / "exact", settings)
    assert curve(tmp_path / "run") == pytest.approx(curve(exact), abs=1e-4)
    tokens = torch.tensor([list(b"abc def gh")])
    found = load_model(tmp_path / "run", device)(tokens.to(device))
    torch.testing.assert_close(found.cpu().double(), load_model(exact)(tokens), rtol=0, atol=5e-3)


def test_the_diagnostics_are_those_of_float64(device, corpus, tmp_path):
    monitors = [
        (f"lit_adana.callbacks.{name}Monitor", {"every_n_steps": 8}) for name in ("Tau", "SNR", "Spectrum", "Update")
    ]
    settings = callbacks(*monitors) | {
        "model.optimizer": "dana-star-mk4",
        "model.head_dim": 16,
        "data.val_tokens": 1024,
    }
    settings |= {"trainer.logger": False}
    assert fit(corpus, tmp_path / "run", settings | on(device)) == 0
    exact = exactly(corpus, tmp_path / "exact", settings)
    for topic in ("tau", "snr", "spectrum", "updates"):
        found, expected = (
            {name: value for name, value in records(run, topic)[-1].items() if isinstance(value, float)}
            for run in (tmp_path / "run", exact)
        )
        # Quantiles and the clipped share are counts, which one parameter on an edge can move.
        assert len(expected) > 3 and found == pytest.approx(expected, rel=1e-2, abs=1e-3), topic


class NotesWaits(Callback, TorchFunctionMode):
    """The steps with a call that reads from the device, or that CUDA itself says has waited."""

    steps = None

    def on_train_start(self, trainer, module):
        NotesWaits.steps, self.device, self.step = set(), module.device, 1
        self.optimizer = trainer.optimizers[0]
        self.__enter__()

    def on_train_batch_start(self, trainer, *_):
        self.step = trainer.global_step + 1
        if self.device.type == "cuda" and self.step == 1:
            warnings.filterwarnings("always", "called a synchronizing CUDA operation")
            warnings.showwarning = lambda text, *_: "synchronizing" in str(text) and self.steps.add(self.step)
            torch.cuda.set_sync_debug_mode("warn")

    def on_train_end(self, *_):
        self.__exit__(None, None, None)
        if self.device.type == "cuda":
            torch.cuda.set_sync_debug_mode("default")

    def is_a_count(self, tensor):
        """Of a drop-in's steps. It is on the host, which on a CPU is the device too."""
        counts = [state["step"] for state in self.optimizer.state.values() if torch.is_tensor(state.get("step"))]
        return tensor.is_cpu and tensor.data_ptr() in [count.data_ptr() for count in counts]

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function.__name__ in READS and args[0].device == self.device and not self.is_a_count(args[0]):
            self.steps.add(self.step)
        return function(*args, **kwargs or {})


@pytest.mark.parametrize("optimizer", ["adana", "adanaw", "dana-star-mk4", "muon", "muon-danaw", "soap-dana"])
def test_a_steady_step_never_waits_for_the_device(device, corpus, tmp_path, monkeypatch, optimizer):
    """The first step may wait while it sets up, and one that logs or validates must."""
    monkeypatch.setitem(readings.DELAY, "cpu", readings.DELAY["cuda"])
    settings = callbacks((f"{__name__}.NotesWaits", {})) | {"model.optimizer": optimizer, "trainer.max_steps": 14}
    if device != "cpu" or optimizer == "adana":  # the default step, for which a CPU takes seconds to compile a kernel
        settings["model.optimizer_args"] = {}
    settings |= {"trainer.log_every_n_steps": 7, "trainer.val_check_interval": 14, "trainer.enable_progress_bar": True}
    settings |= {"data.micro_batch_size": 4, "trainer.accelerator": device}
    with warnings.catch_warnings():
        assert fit(corpus, tmp_path, settings) == 0
    assert {14} <= NotesWaits.steps <= {1, 7, 14}


class CountsBytes(TorchDispatchMode):
    """What CUDA's allocator counts, for a CPU: the most bytes that tensors have held at once."""

    def __init__(self):
        super().__init__()
        self.held, self.now, self.peak = set(), 0, 0

    def note(self, tensor):
        storage = tensor.untyped_storage()
        if tensor.is_cpu and storage.data_ptr() not in self.held:
            self.held.add(storage.data_ptr())
            self.now += storage.nbytes()
            self.peak = max(self.peak, self.now)
            weakref.finalize(storage, self.free, storage.data_ptr(), storage.nbytes())

    def free(self, address, size):
        self.held.discard(address)
        self.now -= size

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        output = function(*args, **kwargs or {})
        for tensor in filter(torch.is_tensor, tree_leaves(output)):
            self.note(tensor)
        return output


class NotesPeak(Callback):
    """Of the fourth step, by which the compiler and the optimizer have set themselves up."""

    peak = None

    def on_train_start(self, trainer, module):
        self.counter = CountsBytes()
        if not module.on_gpu:
            for param in module.parameters():
                self.counter.note(param)
            self.counter.__enter__()

    def on_train_batch_start(self, trainer, module, *_):
        self.counter.peak = self.counter.now
        if module.on_gpu:
            torch.cuda.reset_peak_memory_stats()

    def on_train_batch_end(self, trainer, module, *_):
        if trainer.global_step == 4:
            NotesPeak.peak = torch.cuda.max_memory_allocated() if module.on_gpu else self.counter.peak
            if not module.on_gpu:
                self.counter.__exit__(None, None, None)


def test_the_planned_memory_is_within_15_percent_of_the_peak(device, corpus, tmp_path, capsys):
    if device == "cpu":
        settings = {"model.heads": 4, "model.head_dim": 16, "model.vocab_size": 1024, "data.seq_len": 64}
        settings |= {"data.batch_size": 16, "data.micro_batch_size": 8, "model.loss_chunk_tokens": 128}
    else:  # Enoki 6, as the `enoki` config trains it
        settings = {"model.heads": 6, "model.head_dim": 64, "model.vocab_size": 50_304, "data.seq_len": 2048}
        settings |= {"data.batch_size": 16, "data.micro_batch_size": 8, "model.loss_chunk_tokens": 16_384}
        settings |= {"trainer.precision": "bf16-mixed", "model.compile": True}
    settings |= on(device) | {"trainer.max_steps": 5, "trainer.val_check_interval": 5, "data.val_tokens": 2048}
    assert main([*arguments(corpus, tmp_path, settings, "plan"), "--json"]) == 0
    planned = json.loads(capsys.readouterr().out)["memory_per_device"]["total"]
    assert fit(corpus, tmp_path, settings | callbacks((f"{__name__}.NotesPeak", {}))) == 0
    assert planned == pytest.approx(NotesPeak.peak, rel=0.15)
