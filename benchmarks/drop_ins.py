"""Do ADanaW and MuonDanaW ever end above the tuned torch optimizer whose settings they take? In a plain loop.

`make prose` prepares the second corpus.
"""

import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.plain_loops import run_as_program, swept
from benchmarks.timing import Row
from lit_adana.data.datamodule import TokenData
from lit_adana.models import Transformer, architecture
from lit_adana.optim import ADanaW, MuonDanaW, parameter_groups
from lit_adana.optim.groups.roles import BLOCK_ROLES
from lit_adana.optim.schedules import lr_factor
from lit_adana.tables import Runs
from lit_adana.training.allocator import keep_freed_memory

_TABLE = Path("runs/drop-ins.csv")
_CORPORA = {"enoki": "torch-source", "llama": "data/prose"}
_SEQ_LEN, _TOKENS, _STEPS = 64, 1 << 20, (128, 2048)  # so a step has 8,192 or 512 tokens
_DROP_INS = {"AdamW": "ADanaW", "Muon": "MuonDanaW"}
_COLUMNS = ["family", "steps", "optimizer", "schedule", "seed", "lr", "beta", "params", "val_loss"]
_TUNING_RUNS = 6
_RATES = [2.0**exponent for exponent in range(-12, 0)]
_BETAS = [0.3, 0.6, 0.8, 0.9, 0.95, 0.98]  # AdamW's β₁, or Muon's momentum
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


def _train(family: str, steps: int, optimizer: str, schedule: str, lr: float, beta: float, seed: int) -> dict[str, Any]:
    torch.set_num_threads(1)
    keep_freed_memory()
    rows, model = _TOKENS // (steps * _SEQ_LEN), _new_model(family, seed)

    @torch.compile(dynamic=False)
    def loss(batch: Tensor) -> Tensor:
        output = model(batch[:, :-1])  # in float32 on every machine, so that one can go on with another's runs
        return F.cross_entropy(getattr(output, "logits", output).flatten(0, 1), batch[:, 1:].flatten())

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


def _runs_of(family: str, steps: int, rival: str) -> pd.DataFrame:
    """The rival's search, and then both optimizers at its winner under each condition."""
    cell, is_short = {"family": family, "steps": steps}, steps == min(_STEPS)
    start = {"lr": (2.0**-6 if is_short else 2.0**-7) * (2 if rival == "Muon" else 1), "beta": 0.8 if is_short else 0.9}
    search = {"max_runs": _TUNING_RUNS, "lr_alone": False, "known": {rival: start}}
    axes = {"optimizer": rival, "schedule": "cosine", "seed": _CONDITIONS["cosine", 1.0]}
    tuned = swept(_train, set=cell, axes=axes, lr=_RATES, tune={"beta": _BETAS}, search=search)
    best = tuned[tuned["stage"] == "final"].iloc[0]
    tables = [tuned[tuned["stage"] == "search"].assign(factor=math.nan)]
    for (schedule, factor), seeds in _CONDITIONS.items():
        axes = {"optimizer": [rival, _DROP_INS[rival]], "schedule": schedule, "seed": seeds}
        runs = swept(_train, set=cell | {"beta": best["beta"]}, axes=axes, lr=[factor * best["lr"]])
        tables.append(runs.assign(factor=factor))
    return pd.concat(tables)


def against_their_rivals() -> Iterator[Row]:
    rows = []
    for rival, steps, family in itertools.product(_DROP_INS, _STEPS, _CORPORA):
        runs = _runs_of(family, steps, rival)
        rows += runs[_COLUMNS].to_dict("records")
        for (schedule, factor), alike in runs.groupby(["schedule", "factor"]):
            losses = alike.pivot_table("val_loss", "seed", "optimizer")
            gaps = ", ".join(f"{gap:+.3f}" for gap in losses[_DROP_INS[rival]] - losses[rival])
            yield f"{_DROP_INS[rival]} less {rival}, {family}, {steps:,} steps, {schedule}, {factor:g} × lr", gaps
    Runs.of(rows).write(_TABLE)


if __name__ == "__main__":
    run_as_program(_train)
