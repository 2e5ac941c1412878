"""Sampling text from a trained model."""

from collections.abc import Iterator
from pathlib import Path

import torch

from lit_adana.errors import InputError, check_count, check_range
from lit_adana.inference.trained import open_trained
from lit_adana.networks.description import Model


def generate(
    run: str | Path,
    prompt: str = "",
    *,
    max_new_tokens: int = 200,
    temperature: float = 0.8,
    seed: int = 0,
    tokenizer: str | None = None,
    trust_remote_code: bool = False,
) -> str:
    """The prompt and its continuation, which ends early at the end of a document. The arguments are the command's."""
    check_count("max_new_tokens", max_new_tokens, least=0)
    check_range("temperature", temperature, "[0, inf)")
    check_range("seed", seed, f"[0, {2**63})")
    checkpoint, vocabulary = open_trained(run, tokenizer, trust_remote_code)
    device = "cuda" if torch.cuda.is_available() else "cpu"
    model = checkpoint.model(device)
    # A user's network may have kernels that take 16 bits only.
    in_bfloat16 = "network" in checkpoint.content and checkpoint.content["settings"]["precision"] == "bf16-mixed"
    text = prompt.encode(errors="replace").decode()  # a command line may hold bytes that are no text
    ids = vocabulary.library.encode(text, add_special_tokens=False).ids
    window, end = checkpoint.content["settings"]["seq_len"], vocabulary.end_of_text
    new: list[int] = []
    tokens = sampled_tokens(model, ids or [end], vocabulary.vocab_size, window, temperature, seed)
    with torch.autocast(device, torch.bfloat16, enabled=in_bfloat16):
        while len(new) < max_new_tokens and (token := next(tokens)) != end:
            new.append(token)
    # Decoded together, since a token's spaces can depend on the one before it.
    whole, start = (vocabulary.library.decode(part, skip_special_tokens=False) for part in (ids + new, ids))
    return text + whole[len(start) :] if whole.startswith(start) else whole


@torch.no_grad()
def sampled_tokens(
    model: Model, ids: list[int], vocab_size: int, window: int, temperature: float, seed: int
) -> Iterator[int]:
    """Without end. The model sees its last `window` tokens, since it was never trained on more."""
    ids, generator = list(ids), torch.Generator().manual_seed(seed)
    while True:
        context = torch.tensor([ids[-window:]], device=next(model.parameters()).device)
        logits = model.next_logits(context)[0, :vocab_size].cpu().double()
        if not logits.max().isfinite():
            raise InputError("The model's logits are not finite, so its run had diverged by this checkpoint.")
        if temperature:
            probabilities = ((logits - logits.max()) / temperature).softmax(0)
            ids.append(int(torch.multinomial(probabilities, 1, generator=generator)))
        else:
            ids.append(int(logits.argmax()))
        yield ids[-1]
