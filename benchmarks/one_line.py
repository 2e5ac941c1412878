"""Does `from_adamw` of a tuned AdamW beat it, untuned? In a plain loop, on two families that are new to it."""

from collections.abc import Iterator
from pathlib import Path
from statistics import fmean
from typing import Any

import pandas as pd
import torch

from benchmarks.plain_loops import run_as_program, swept
from benchmarks.timing import Row
from lit_adana.data.datamodule import TokenData
from lit_adana.models.loss import IGNORED
from lit_adana.optim import from_adamw
from lit_adana.tables import Runs

_TABLE = Path("runs/one-line.csv")
_COLUMNS = ["family", "optimizer", "lr", "seed", "params", "steps", "val_loss"]
_LABELS = {"adamw": "AdamW", "from_adamw": "`from_adamw` of it"}
_STEPS, _ROWS, _SEQ_LEN = 5000, 8, 64
_RATES, _SEARCH_SEED, _SEEDS = (2e-3, 4e-3, 8e-3, 1.6e-2), 1000, (0, 1, 2)
_SIZES = {"vocab_size": 257, "hidden_size": 48, "num_hidden_layers": 2, "num_attention_heads": 3}
_FAMILIES: dict[str, dict[str, Any]] = {
    "gpt2": {"n_positions": _SEQ_LEN, "resid_pdrop": 0, "embd_pdrop": 0, "attn_pdrop": 0},
    "gpt_neox": {"intermediate_size": 192},
}


def _train(family: str, optimizer: str, lr: float, seed: int) -> dict[str, Any]:
    import transformers

    torch.set_num_threads(1)
    torch.manual_seed(seed)
    config = transformers.AutoConfig.for_model(family, **_SIZES, **_FAMILIES[family], bos_token_id=0, eos_token_id=0)
    model: Any = transformers.AutoModelForCausalLM.from_config(config)
    data, params = TokenData("python-stdlib", _SEQ_LEN, _ROWS, val_tokens=1 << 18), list(model.parameters())
    groups: Any = [
        {"params": [p for p in params if p.ndim > 1]},
        {"params": [p for p in params if p.ndim < 2], "weight_decay": 0},
    ]
    stepper: Any = torch.optim.AdamW(groups, lr, betas=(0.9, 0.95), weight_decay=0.1, fused=True)
    stepper = from_adamw(stepper, _STEPS) if optimizer == "from_adamw" else stepper
    scheduler = transformers.get_cosine_schedule_with_warmup(stepper, _STEPS // 20, _STEPS)

    def loss(batch: torch.Tensor) -> torch.Tensor:
        logits = model(batch[:, :-1].clamp(min=0), use_cache=False).logits
        return torch.nn.functional.cross_entropy(logits.flatten(0, 1), batch[:, 1:].flatten(), ignore_index=IGNORED)

    for step in range(_STEPS):
        loss(
            torch.from_numpy(data.train_sequences.draw(range(step * _ROWS, (step + 1) * _ROWS), f"train/{seed}"))
        ).backward()
        torch.nn.utils.clip_grad_norm_(params, 1.0)
        stepper.step()
        scheduler.step()
        stepper.zero_grad()
    with torch.no_grad():
        batches = data.validation_set(rows=64)
        val_loss = fmean(loss(batches[index]).item() for index in range(len(batches)))
    return {"params": model.num_parameters(), "steps": _STEPS, "val_loss": val_loss}


def against_its_adamw() -> Iterator[Row]:
    tables = []
    for family in _FAMILIES:
        searched = swept(_train, axes={"family": family, "optimizer": "adamw", "seed": _SEARCH_SEED}, lr=_RATES)
        lr = searched.loc[searched["val_loss"].idxmin(), "lr"]
        final = swept(_train, axes={"family": family, "optimizer": list(_LABELS), "seed": _SEEDS}, lr=[lr])
        tables += [searched, final]
        for name, runs in final.groupby("optimizer"):
            losses = ", ".join(f"{loss:.4f}" for loss in runs["val_loss"])
            yield f"{family}, lr {lr:g}: {_LABELS[name]}, on each fresh seed", losses
    Runs.of(pd.concat(tables)[_COLUMNS].to_dict("records")).write(_TABLE)


if __name__ == "__main__":
    run_as_program(_train)
