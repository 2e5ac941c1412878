import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

from lit_adana.models import Transformer, architecture, loss
from lit_adana.models.attention import blocked_attention, direct_attention

ladders = pytest.mark.parametrize("ladder", ["enoki", "qwen3"])


def small(ladder="enoki", **options):
    model = Transformer(architecture(ladder, 3, head_dim=4, vocab_size=37), **options).double()
    for param in model.parameters():
        if param.ndim == 1:
            param.data.uniform_(0.5, 1.5)
    return model


@pytest.mark.parametrize(
    ("ladder", "heads", "total"),
    [
        *(("enoki", 6, 45_711_360), ("enoki", 16, 254_017_536), ("enoki", 40, 2_616_852_480)),
        *(("qwen3", 6, 176_379_648), ("qwen3", 17, 2_472_930_432)),
    ],
)
def test_published_sizes(ladder, heads, total):
    shape = architecture(ladder, heads)
    with torch.device("meta"):
        params = list(Transformer(shape).parameters())
    assert shape.total_params == total == sum(p.numel() for p in params if p.ndim == 2 or ladder == "qwen3")
    assert (ladder, heads) != ("enoki", 6) or sum(p.numel() for p in params) == 45_715_328


def naive_logits(weights, tokens, qwen, heads=3, size=4):
    """One position and one head at a time, in numpy."""
    w = {name: value.numpy() for name, value in weights.items()}

    def norm(x, name):
        x = x if qwen else x - x.mean()
        return x / math.sqrt((x * x).mean() + 1e-5) * w[f"{name}.weight"]

    def rope(x, position):
        turned = (x[: size // 2] + 1j * x[size // 2 :]) * np.exp(1j * position / 1e4 ** (np.arange(0, size, 2) / size))
        return np.concatenate([turned.real, turned.imag])

    stream = [w["embedding.weight"][token] for token in tokens]
    for layer in range(2 * heads if qwen else 3 * heads // 4):
        at = f"blocks.{layer}."
        inputs = [norm(x, at + "norm1") for x in stream]
        qkv = [(w[at + "attention.qkv.weight"] @ x).reshape(3, heads, size) for x in inputs]
        for i in range(len(tokens)):
            mixed = []
            for h in range(heads):
                query = rope(norm(qkv[i][0, h], at + "attention.query_norm"), i)
                keys = [rope(norm(qkv[j][1, h], at + "attention.key_norm"), j) for j in range(i + 1)]
                scores = np.exp([query @ key / math.sqrt(size) for key in keys])
                mixed.extend(sum(score * qkv[j][2, h] for j, score in enumerate(scores)) / scores.sum())
            gate = 1 / (1 + np.exp(-w[at + "attention.gate.weight"] @ inputs[i])) if qwen else 1
            stream[i] = stream[i] + w[at + "attention.out.weight"] @ (np.array(mixed) * gate)
            x = norm(stream[i], at + "norm2")
            up = w[at + "mlp.up.weight"] @ x
            if qwen:
                opened = w[at + "mlp.gate.weight"] @ x
                hidden = up * opened / (1 + np.exp(-opened))
            else:
                hidden = [value * (1 + math.erf(value / math.sqrt(2))) / 2 for value in up]
            stream[i] = stream[i] + w[at + "mlp.out.weight"] @ hidden
    return np.array([w["head.weight"] @ norm(x, "norm") for x in stream])


@ladders
def test_logits_match_a_naive_forward_pass(ladder):
    model, tokens = small(ladder), torch.randint(37, (2, 7))
    for row, logits in zip(tokens, model(tokens).detach(), strict=True):
        np.testing.assert_allclose(
            logits, naive_logits(model.state_dict(), row.tolist(), ladder == "qwen3"), atol=1e-10
        )


@ladders
@given(position=st.integers(1, 11), shift=st.integers(1, 36))
def test_a_later_token_never_changes_an_earlier_logit(ladder, position, shift):
    model, tokens = small(ladder), torch.randint(37, (1, 12))
    changed = tokens.clone()
    changed[0, position] = (tokens[0, position] + shift) % 37
    before, after = model(tokens)[0], model(changed)[0]
    assert torch.equal(before[:position], after[:position]) and not torch.equal(before[position], after[position])


@pytest.mark.parametrize(("z_loss", "recompute"), [(0, False), (0.1, False), (0, True)])
def test_the_chunked_loss_and_its_gradients_match_full_logits(monkeypatch, z_loss, recompute):
    monkeypatch.setattr(loss, "CHUNK_LOGITS", 37 * 5)
    model = small(z_loss=z_loss, activation_checkpointing=recompute)
    tokens, targets = torch.randint(37, (2, 2, 11))
    targets[0, :3] = loss.IGNORED
    logits = model(tokens)[targets >= 0]
    cross_entropy = F.cross_entropy(logits, targets[targets >= 0], reduction="sum") / 22
    objective = cross_entropy + z_loss * logits.logsumexp(-1).square().sum() / 22
    chunked = model(tokens, targets)
    torch.testing.assert_close(tuple(chunked), (objective, cross_entropy))
    gradients = [torch.autograd.grad(3 * value, list(model.parameters())) for value in (chunked.objective, objective)]
    torch.testing.assert_close(*gradients)


def test_the_loss_never_holds_all_the_logits(monkeypatch):
    monkeypatch.setattr(loss, "CHUNK_LOGITS", 1000 * 32)
    model, sizes = Transformer(architecture("enoki", 2, head_dim=4, vocab_size=1000)), []

    class Sizes(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            output = function(*args, **(kwargs or {}))
            sizes.append(output.numel() if torch.is_tensor(output) else 0)
            return output

    with Sizes():
        model(*torch.randint(1000, (2, 8, 32))).objective.backward()
    assert max(sizes) == 1000 * 32


def test_bfloat16_autocast_is_close_to_float32():
    # Heads of a real size: a norm over four channels magnifies rounding by an amount that depends on the CPU.
    model, (tokens, targets) = Transformer(architecture("enoki", 3, vocab_size=37)), torch.randint(37, (2, 4, 16))
    gradients = []
    for enabled in (False, True):
        with torch.autocast("cpu", torch.bfloat16, enabled):
            objective = model(tokens, targets).objective
        gradients.append(torch.cat([g.flatten() for g in torch.autograd.grad(objective, list(model.parameters()))]))
    assert 0 < (gradients[0] - gradients[1]).norm() < 0.03 * gradients[0].norm()


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-12), (torch.bfloat16, 0.01)])
@pytest.mark.parametrize("length", [5, 600])
@pytest.mark.parametrize("attention", [blocked_attention, direct_attention])
def test_our_attention_is_sdpa(attention, dtype, tolerance, length):
    *inputs, upstream = (
        t.transpose(1, 2).requires_grad_() for t in torch.randn(4, 2, length, 3, 16).to(dtype).unbind()
    )
    wide = [t.detach().double().requires_grad_() for t in inputs]
    ours, theirs = attention(*inputs), F.scaled_dot_product_attention(*wide, is_causal=True)
    gradients = torch.autograd.grad(ours, inputs, upstream), torch.autograd.grad(theirs, wide, upstream.double())
    for a, b in zip((ours, *gradients[0]), (theirs, *gradients[1]), strict=True):
        assert (a - b).norm() < tolerance * b.norm()


def test_initial_weights_have_the_papers_spread_and_ignore_the_global_seed():
    shape, state = architecture("enoki", 4, head_dim=32, vocab_size=500), torch.get_rng_state()
    weights = Transformer(shape, seed=1).state_dict()
    assert torch.equal(state, torch.get_rng_state())
    fan_ins = {"embedding": 128, "head": 128, "blocks.0.attention.qkv": 128, "blocks.1.mlp.up": 128}
    for name, fan_in in (fan_ins | {"blocks.0.attention.out": 128 * 6, "blocks.2.mlp.out": 512 * 6}).items():
        assert weights[f"{name}.weight"].std().item() == pytest.approx(fan_in**-0.5, rel=0.02)
    assert not torch.equal(weights["head.weight"], Transformer(shape, seed=2).head.weight)
    assert not torch.equal(weights["head.weight"], weights["embedding.weight"])
