"""The manual's fine-tuning recipe against AdamW, on distilgpt2. It downloads the model."""

import copy
from collections.abc import Iterator
from pydoc_data.topics import topics
from typing import Any

import torch

from benchmarks.timing import DEVICE, Row
from lit_adana.optim import create_optimizer, parameter_groups

_MODEL = "distilbert/distilgpt2"
_STEPS, _WINDOW, _VALIDATION_WINDOWS = 150, 128, 32
_RATES = {"adamw": (5e-5, 1.5e-4, 4.5e-4), "adana": (2e-5, 6e-5, 1.8e-4)}


def _windows() -> tuple[torch.Tensor, torch.Tensor]:
    """Python's language reference. Its topics repeat each other, so each paragraph is taken once."""
    from transformers import AutoTokenizer

    paragraphs = dict.fromkeys(part for text in topics.values() for part in text.split("\n\n"))
    ids = torch.tensor(AutoTokenizer.from_pretrained(_MODEL)("\n\n".join(paragraphs), verbose=False)["input_ids"])
    windows = ids.unfold(0, _WINDOW, _WINDOW)
    windows = windows[torch.randperm(len(windows), generator=torch.Generator().manual_seed(0))].to(DEVICE)
    return windows[_VALIDATION_WINDOWS:][:_STEPS], windows[:_VALIDATION_WINDOWS]


@torch.no_grad()
def _loss(model: Any, windows: torch.Tensor) -> float:
    return torch.stack([model.eval()(batch, labels=batch).loss for batch in windows.split(4)]).mean().item()


def _fine_tuned(pretrained: Any, name: str, lr: float, windows: torch.Tensor) -> Any:
    from transformers import get_linear_schedule_with_warmup

    torch.manual_seed(0)
    model = copy.deepcopy(pretrained).train()
    if name == "adamw":
        optimizer: torch.optim.Optimizer = torch.optim.AdamW(parameter_groups(model), lr, fused=True)
    else:
        optimizer = create_optimizer("adana", model, lr=lr, total_steps=_STEPS, omega=0)
    scheduler = get_linear_schedule_with_warmup(optimizer, _STEPS // 10, _STEPS)
    for batch in windows.split(1):
        model(batch, labels=batch).loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        scheduler.step()
        optimizer.zero_grad()
    return model


def against_adamw() -> Iterator[Row]:
    from transformers import AutoModelForCausalLM

    pretrained: Any = AutoModelForCausalLM.from_pretrained(_MODEL)
    train, validation = _windows()
    yield "distilgpt2's loss before fine-tuning", f"{_loss(pretrained.to(DEVICE), validation):.3f}"
    for name, rates in _RATES.items():
        losses = [f"{_loss(_fine_tuned(pretrained, name, lr, train), validation):.3f} at {lr:g}" for lr in rates]
        yield f"After {_STEPS} steps of `{name}`", ", ".join(losses)
