"""Other people's modules in 16 bits, and the further terms of their objectives."""

import json

import pytest
import torch
import torch.nn.functional as F
import transformers as hf
from support import fit
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

from lit_adana.networks import own_network
from lit_adana.networks.description import Build
from lit_adana.training import load_model

SMALL = {"vocab_size": 320, "hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 1}
ATTENTION = {"num_attention_heads": 2, "num_key_value_heads": 2}
ROUTED = {"output_router_logits": True}
FAMILIES = {
    "mixtral": SMALL | ATTENTION | ROUTED | {"num_local_experts": 4, "router_aux_loss_coef": 0.3},
    "qwen3_moe": SMALL | ATTENTION | ROUTED | {"num_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 16},
    "jetmoe": SMALL | ROUTED | {"num_local_experts": 4, "kv_channels": 8, "num_key_value_heads": 2},
    "llama": SMALL | ATTENTION,
}


def config_of(folder, family):
    (folder / "config.json").write_text(json.dumps({"model_type": family} | FAMILIES[family]))
    return folder / "config.json"


def built(folder, family):
    network = own_network(str(config_of(folder, family)), {}, 320, 16, rows_given=False, trust_remote_code=False)
    return network.build(Build(0, 0.0, False, None)).eval()


@pytest.mark.parametrize("family", ["mixtral", "qwen3_moe", "jetmoe"])
def test_the_objective_is_transformers_own_and_the_reported_loss_lacks_its_further_terms(tmp_path, family):
    model, ids = built(tmp_path, family), torch.randint(320, (2, 17))
    tokens, targets = ids[:, :-1].contiguous(), ids[:, 1:].contiguous()
    found = model(tokens, targets)
    theirs = model.module(tokens, labels=targets, shift_labels=targets, use_cache=False)
    plain = F.cross_entropy(theirs.logits.flatten(0, 1), targets.flatten()).item()
    assert found.objective.item() == pytest.approx(theirs.loss.item(), abs=1e-5) and theirs.loss > plain + 1e-3
    assert found.cross_entropy.item() == pytest.approx(plain, abs=1e-5)


def test_a_models_own_loss_function_outlives_a_step(tmp_path):
    model, tokens = built(tmp_path, "llama"), torch.randint(320, (2, 16))
    model.module.loss_function = lambda **_: torch.tensor(7.0)
    model(tokens, tokens)
    assert model.module(tokens, labels=tokens).loss == 7


class NotesProducts(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.dtypes = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if "grouped_mm" in str(function):
            self.dtypes |= {each.dtype for each in args[:2]}
        return function(*args, **kwargs or {})


@pytest.mark.parametrize("family", ["mixtral", "qwen3_moe"])
def test_experts_multiply_in_the_autocasts_precision_and_still_get_their_gradients(tmp_path, family):
    model, tokens = built(tmp_path, family), torch.randint(320, (2, 16))
    with torch.autocast("cpu", torch.bfloat16), NotesProducts() as products:
        loss = model(tokens, tokens).objective
    loss.backward()
    assert products.dtypes == {torch.bfloat16}
    assert all(param.grad.dtype == torch.float32 and param.grad.any() for param in model.parameters())


class SixteenBitKernel(nn.Module):
    def __init__(self, vocab_size, seq_len):
        super().__init__()
        self.embed, self.inner, self.head = nn.Embedding(vocab_size, 8), nn.Linear(8, 8), nn.Linear(8, vocab_size)

    def forward(self, tokens):
        if (hidden := self.inner(self.embed(tokens))).dtype == torch.float32:
            raise RuntimeError("this kernel takes 16 bits only")
        return self.head(hidden)


@pytest.mark.parametrize(("precision", "status"), [("bf16-mixed", 0), ("bf16-true", 0), ("32-true", 2)])
def test_a_network_is_tried_in_the_runs_precision(corpus, tmp_path, capsys, precision, status):
    settings = {"model.network": f"{__name__}.SixteenBitKernel", "trainer.precision": precision}
    assert fit(corpus, tmp_path, settings | {"trainer.max_steps": 2}) == status
    assert ("takes 16 bits only" in capsys.readouterr().err) == bool(status)


class TwoBuffers(nn.Module):
    """Its position table must have the parameters' dtype, and its frequencies need not."""

    def __init__(self, vocab_size, seq_len):
        super().__init__()
        self.embed, self.head = nn.Embedding(vocab_size, 8), nn.Linear(8, vocab_size)
        self.register_buffer("table", torch.linspace(0, 1, seq_len)[:, None])
        self.register_buffer("frequencies", 0.999 ** torch.arange(8))

    def forward(self, tokens):
        hidden = self.embed(tokens) + self.table[: tokens.size(1)]
        angles = torch.arange(tokens.size(1), device=tokens.device)[:, None] * self.frequencies
        return self.head(hidden * angles.cos().to(hidden.dtype))


def test_bf16_true_rounds_only_the_buffers_that_the_model_cannot_run_without(corpus, tmp_path):
    settings = {"model.network": f"{__name__}.TwoBuffers", "trainer.precision": "bf16-true", "trainer.max_steps": 2}
    assert fit(corpus, tmp_path, settings) == 0
    model = load_model(tmp_path, trust_remote_code=True).module
    assert torch.equal(model.frequencies, 0.999 ** torch.arange(8))
    assert torch.equal(model.table.float(), torch.linspace(0, 1, 16)[:, None].bfloat16().float())


def test_bf16_true_keeps_a_llamas_rotary_frequencies(corpus, tmp_path):
    settings = {"model.network": config_of(tmp_path, "llama"), "trainer.precision": "bf16-true", "trainer.max_steps": 2}
    assert fit(corpus, tmp_path / "run", settings) == 0
    theirs = hf.LlamaForCausalLM(hf.LlamaConfig(**FAMILIES["llama"])).model.rotary_emb.inv_freq
    assert torch.equal(load_model(tmp_path / "run").module.model.rotary_emb.inv_freq, theirs)
