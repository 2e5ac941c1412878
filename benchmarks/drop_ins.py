"""Do ADanaW and MuonDanaW ever end above the tuned torch optimizer whose settings they take? In a plain loop.

`make prose` prepares the second corpus.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.stored_runs import Settings, StoredRuns
from benchmarks.timing import Row
from lit_adana.data.datamodule import TokenData
from lit_adana.models import Transformer, architecture
from lit_adana.optim import ADanaW, MuonDanaW, parameter_groups
from lit_adana.optim.roles import BLOCK_ROLES
from lit_adana.optim.schedules import lr_factor
from lit_adana.sweeps.search.descent import Coordinate, descend
from lit_adana.training.allocator import keep_freed_memory

_TABLE = Path("runs/drop-ins.csv")
_CORPORA = {"enoki": "torch-source", "llama": "data/prose"}
_SEQ_LEN, _TOKENS, _STEPS = 64, 1 << 20, (128, 2048)  # so a step has 8,192 or 512 tokens
_DROP_INS = {"AdamW": "ADanaW", "Muon": "MuonDanaW"}
_SEARCH_SEED, _TUNING_RUNS = 1000, 6
_SPACE = {
    "lr": Coordinate(tuple(2.0**exponent for exponent in range(-12, 0)), ordered=True),
    "beta": Coordinate((0.3, 0.6, 0.8, 0.9, 0.95, 0.98), ordered=True),  # AdamW's β₁, or Muon's momentum
}
# The seeds of each schedule and factor on the best lr.
_CONDITIONS = {("cosine", 1.0): (0, 1), ("cosine", 2.0): (2,), ("cosine", 0.5): (3,), ("wsd", 1.0): (4,)}


def _new_model(family: str, seed: int) -> nn.Module:
    if family == "enoki":
        return Transformer(architecture("enoki", 3, head_dim=16, vocab_size=320), seed=seed)
    import transformers

    torch.manual_seed(seed)
    sizes = {"hidden_size": 32, "intermediate_size": 96, "num_hidden_layers": 2, "num_attention_heads": 2}
    config = transformers.AutoConfig.for_model("llama", vocab_size=257, use_cache=False, **sizes)
    return transformers.AutoModelForCausalLM.from_config(config)


@functools.cache  # a worker compiles each model once
def _compiled(family: str) -> tuple[nn.Module, Callable[[Tensor], Tensor]]:
    model = _new_model(family, 0)

    @torch.compile(dynamic=False)
    def loss(batch: Tensor) -> Tensor:
        output = model(batch[:, :-1])  # in float32 on every machine, so that one can go on with another's table
        return F.cross_entropy(getattr(output, "logits", output).flatten(0, 1), batch[:, 1:].flatten())

    return model, loss


def _optimizers(name: str, model: nn.Module, lr: float, beta: float) -> list[torch.optim.Optimizer]:
    """A Muon recipe gives the parameters outside the blocks to AdamW, and ours gives them to ADanaW."""
    adam, muon = (torch.optim.AdamW, torch.optim.Muon) if name in _DROP_INS else (ADanaW, MuonDanaW)
    groups = parameter_groups(model)
    if "Muon" not in name:
        return [adam(groups, lr, betas=(beta, 0.99), weight_decay=0.1, fused=True)]
    matrices = [group for group in groups if group["role"] in BLOCK_ROLES]
    others = [group for group in groups if group["role"] not in BLOCK_ROLES]
    return [
        muon(matrices, lr, weight_decay=0.1, momentum=beta, adjust_lr_fn="match_rms_adamw"),
        adam(others, lr, betas=(0.9, 0.99), weight_decay=0.1, fused=True),
    ]


def _train(family: str, steps: int, optimizer: str, schedule: str, lr: float, beta: float, seed: int) -> Settings:
    torch.set_num_threads(1)
    keep_freed_memory()
    rows, (model, loss) = _TOKENS // (steps * _SEQ_LEN), _compiled(family)
    model.load_state_dict(_new_model(family, seed).state_dict())
    data = TokenData(_CORPORA[family], _SEQ_LEN, rows, val_tokens=1 << 17)
    optimizers = _optimizers(optimizer, model, lr, beta)
    for t in range(steps):
        factor = lr_factor(t, steps, schedule=schedule, warmup_steps=steps // 20, final=0.1, cooldown=0.2)
        loss(torch.from_numpy(data.train_sequences.draw(range(t * rows, (t + 1) * rows), f"train/{seed}"))).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0, foreach=True)
        for each in optimizers:
            for group in each.param_groups:
                group["lr"] = lr * factor
            each.step()
        model.zero_grad()
    batches = data.validation_set(rows=rows)
    val_loss = math.fsum(loss(batches[index]).item() for index in range(len(batches))) / len(batches)
    return {"params": sum(param.numel() for param in model.parameters()), "val_loss": val_loss}


def _tuned_rivals(stored: StoredRuns) -> list[Settings]:
    def tuned(family: str, steps: int, rival: str) -> Settings:
        cell = {"family": family, "steps": steps, "optimizer": rival, "schedule": "cosine", "seed": _SEARCH_SEED}
        start = {"lr": 2.0**-6 if steps == min(_STEPS) else 2.0**-7, "beta": 0.8 if steps == min(_STEPS) else 0.9}
        start["lr"] *= 2 if rival == "Muon" else 1
        found = descend(lambda wanted: stored.losses([cell | each for each in wanted]), _SPACE, start, _TUNING_RUNS)
        assert found.best, f"every run of {cell} diverged"
        return cell | found.best

    cells = [(family, steps, rival) for rival in _DROP_INS for steps in _STEPS for family in _CORPORA]
    with ThreadPoolExecutor(3) as threads:
        return list(threads.map(lambda cell: tuned(*cell), cells))


def _gaps(stored: StoredRuns, rivals: list[Settings]) -> list[float]:
    """The drop-in's loss less its rival's, for each of the rival's runs."""
    pairs = [(run, run | {"optimizer": _DROP_INS[run["optimizer"]]}) for run in rivals]
    losses = stored.losses([run for pair in pairs for run in pair])
    return [ours - theirs for theirs, ours in zip(losses[::2], losses[1::2], strict=True)]


def _label(run: Settings) -> str:
    return f"{_DROP_INS[run['optimizer']]} less {run['optimizer']}, {run['family']}, {run['steps']:,} steps"


def against_their_rivals() -> Iterator[Row]:
    with closing(StoredRuns(_TABLE, _train)) as stored:
        rivals = _tuned_rivals(stored)
        for (schedule, factor), best in itertools.product(_CONDITIONS, rivals):
            runs = [
                best | {"schedule": schedule, "lr": factor * best["lr"], "seed": seed}
                for seed in _CONDITIONS[schedule, factor]
            ]
            gaps = _gaps(stored, runs)
            yield f"{_label(best)}, {schedule}, {factor:g} × lr", ", ".join(f"{gap:+.3f}" for gap in gaps)
