"""`model.network`: a user's module or a transformers config gets all that a ladder gets."""

import json

import pytest
import torch
import torch.nn.functional as F
import transformers as hf
from support import (
    arguments,
    assert_same_weights,
    callbacks,
    curve,
    fit,
    launch,
    on_two,
    own_networks,
    records,
    result,
    signal_at,
)

from lit_adana.cli import main
from lit_adana.compat.torch_versions import fsdp_allows_unused_parameters
from lit_adana.data.datamodule import TokenData
from lit_adana.errors import InputError
from lit_adana.inference.generate import generate
from lit_adana.planning.recipe import Recipe, make_plan
from lit_adana.training import load_model

SIZES = {"vocab_size": 260, "hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2}
DENSE = SIZES | {"intermediate_size": 24, "num_key_value_heads": 1, "head_dim": 8}
CONFIGS = {
    "llama": hf.LlamaConfig(**DENSE, tie_word_embeddings=True),
    "qwen3": hf.Qwen3Config(**DENSE),
    "gpt2": hf.GPT2Config(**SIZES, n_positions=16),
    "neox": hf.GPTNeoXConfig(**SIZES, intermediate_size=24),
    "mixtral": hf.MixtralConfig(**DENSE, num_local_experts=4, num_experts_per_tok=2),
    "gemma2": hf.Gemma2Config(**DENSE, sliding_window=8),
}
NO_DROPOUT = {"gpt2": {"resid_pdrop": 0.0, "embd_pdrop": 0.0, "attn_pdrop": 0.0}}
TEXT = torch.tensor([list(b"abc def gh")])


def own(name="Tiny", **network_args):
    return {"model.network": f"support.own_networks.{name}", "model.network_args": network_args}


def configured(folder, family, **fields):
    CONFIGS[family].save_pretrained(folder / family)
    return {"model.network": folder / family, "model.network_args": fields}


def planned(settings, optimizer="adamw"):
    recipe = Recipe(network=str(settings["model.network"]), network_args=settings["model.network_args"], lr=1e-2)
    return make_plan(Recipe(**vars(recipe) | {"optimizer": optimizer}), TokenData("python-stdlib", 16, 8), 100)


def test_fit_is_the_plain_loop_on_the_users_module(corpus, tmp_path):
    settings = own() | {"model.optimizer": "sgd", "model.optimizer_args": {}, "model.lr": 0.3, "model.grad_clip": None}
    settings |= {"model.schedule": "constant", "data.micro_batch_size": 2, "model.activation_checkpointing": True}
    assert fit(corpus, tmp_path, settings) == 0
    torch.manual_seed(0)
    model, data = own_networks.Tiny(320, 16), TokenData(str(corpus), 16, 8)
    optimizer, losses = torch.optim.SGD(model.parameters(), 0.3), []
    for step in range(8):
        batch = torch.from_numpy(data.train_sequences.draw(range(8 * step, 8 * step + 8), "train/0"))
        losses.append(F.cross_entropy(model(batch[:, :-1]).flatten(0, 1), batch[:, 1:].flatten()))
        losses[-1].backward()
        optimizer.step()
        optimizer.zero_grad()
    assert list(curve(tmp_path).values()) == pytest.approx([loss.item() for loss in losses], abs=1e-5)
    torch.testing.assert_close(load_model(tmp_path, trust_remote_code=True)(TEXT), model(TEXT))
    assert generate(tmp_path, "abc", max_new_tokens=20, trust_remote_code=True).startswith("abc")


@pytest.mark.parametrize("tied", [False, True])
def test_sizes_flops_and_roles_are_measured(tied):
    plan = planned(own(tied=tied), "muon")
    blocks, table = 2 * 5 * 8 * 9, 320 * 8
    assert plan.network.sizes() == {
        "network": "support.own_networks.Tiny",
        "non_embedding_params": blocks,
        "total_params": blocks + 16 * 8 + table * (2 - tied),
        "tied_embeddings": tied,
        "flops_per_token": 6 * (2 * 5 * 8 * 8 + table) + 12 * 2 * 8 * 16,
    }
    model = plan.network.build(plan.recipe.build)
    roles = {param: group["role"] for group in plan.optimizer(model).param_groups for param in group["params"]}
    assert (roles[model.module.table], roles[model.module.last]) == ("embedding", "embedding" if tied else "head")


def test_only_the_experts_that_a_token_visits_count(tmp_path):
    attention, expert, router = 16 * (16 + 8 + 8 + 16), 3 * 16 * 24, 16 * 4
    flops = 6 * (2 * (attention + 2 * expert + router) + 16 * 260) + 12 * 2 * 16 * 16
    assert planned(configured(tmp_path, "mixtral")).network.flops_per_token == pytest.approx(flops, rel=1e-3)


def test_a_model_of_billions_is_planned_without_its_memory(tmp_path, capsys):
    hf.LlamaConfig().save_pretrained(tmp_path)
    assert main(["plan", f"--model.network={tmp_path}", "--model.lr=1e-4", "--model.vocab_size=32000", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["total_params"] == 6_738_415_616  # Llama 2's published count


@pytest.mark.parametrize("family", CONFIGS)
def test_a_transformers_family_trains_resumes_and_exports(corpus, tmp_path, family):
    settings = configured(tmp_path, family, num_hidden_layers=3) | {"model.optimizer": "muon-dana"}
    settings |= {"model.optimizer_args": {"fused": False, "omega": 0.1}, "model.lr": 0.02}
    assert fit(corpus, tmp_path / "unbroken", settings) == 0
    assert result(tmp_path / "unbroken")["val_loss"] < curve(tmp_path / "unbroken")[1] - 0.3
    assert (
        fit(corpus, tmp_path / "run", settings | signal_at(3)) == 143 and fit(corpus, tmp_path / "run", settings) == 0
    )
    (tmp_path / family / "config.json").unlink()
    assert_same_weights(tmp_path / "run", tmp_path / "unbroken")
    assert main(["export", str(tmp_path / "run"), f"--out={tmp_path / 'out'}"]) == 0
    exported = hf.AutoModelForCausalLM.from_pretrained(tmp_path / "out")
    assert exported.num_parameters() == result(tmp_path / "run")["total_params"]
    assert hf.AutoTokenizer.from_pretrained(tmp_path / "out")("abc def gh").input_ids == TEXT[0].tolist()
    torch.testing.assert_close(exported(TEXT).logits, load_model(tmp_path / "run")(TEXT))


@pytest.mark.slow
def test_two_ranks_give_one_ranks_loss_and_resume_exactly(corpus, tmp_path):
    alike = {
        name: configured(tmp_path, name, **NO_DROPOUT.get(name, {})) | {"model.optimizer": "muon"} for name in CONFIGS
    }
    alike |= {"tied": own(tied=True), "experts": own("Experts")}
    noisy, commands, strategies = own(dropout=0.3, tied=True), [], ["ddp", "fsdp2"]
    if not fsdp_allows_unused_parameters():  # then it must be refused
        commands.append((arguments(corpus, tmp_path / "refused", noisy | on_two(strategies.pop())), 2))
    for strategy in strategies:
        commands += [(arguments(corpus, tmp_path / strategy / n, s | on_two(strategy)), 0) for n, s in alike.items()]
        for name, more, status in (("unbroken", {}, 0), ("resumed", signal_at(3), 143), ("resumed", {}, 0)):
            commands.append((arguments(corpus, tmp_path / strategy / name, noisy | on_two(strategy) | more), status))
    launch(tmp_path, commands)
    for name, settings in alike.items():
        assert fit(corpus, tmp_path / "one" / name, settings) == 0
    for strategy in strategies:
        assert curve(tmp_path / strategy / "resumed") == curve(tmp_path / strategy / "unbroken")
        assert (
            result(tmp_path / strategy / "resumed")["val_loss"] == result(tmp_path / strategy / "unbroken")["val_loss"]
        )
        for name in alike:
            assert curve(tmp_path / strategy / name) == pytest.approx(curve(tmp_path / "one" / name), abs=1e-4), name
            assert_same_weights(tmp_path / strategy / name, tmp_path / "one" / name, atol=1e-4)


@pytest.mark.slow
@pytest.mark.skipif(not fsdp_allows_unused_parameters(), reason="fsdp2 is refused for a user's network")
def test_soap_on_stacked_experts_resumes_exactly_under_fsdp2(corpus, tmp_path):
    """Its state of a stack has the parameter's own shape, and must come back whole all the same."""
    settings = configured(tmp_path, "mixtral") | {"model.optimizer": "soap"} | on_two("fsdp2")
    legs = (("unbroken", {}, 0), ("resumed", signal_at(3), 143), ("resumed", {}, 0))
    launch(tmp_path, [(arguments(corpus, tmp_path / name, settings | more), status) for name, more, status in legs])
    assert curve(tmp_path / "resumed") == curve(tmp_path / "unbroken")


def test_the_monitors_watch_a_network_with_dropout_and_change_nothing(corpus, tmp_path):
    settings = configured(tmp_path, "gpt2") | {"model.optimizer": "dana-star-mk4"}
    monitors = [(f"lit_adana.callbacks.{n}Monitor", {"every_n_steps": 3}) for n in ("Tau", "SNR", "Spectrum", "Update")]
    assert (
        fit(corpus, tmp_path / "plain", settings)
        == fit(corpus, tmp_path / "seen", settings | callbacks(*monitors))
        == 0
    )
    assert_same_weights(tmp_path / "plain", tmp_path / "seen")
    spectra = records(tmp_path / "seen", "spectrum")[-1]
    lengths = [len(spectra[f"eigenvalues/{site}"]) for site in ("embedding", "mlp_in_1", "mlp_hidden_1", "final_norm")]
    assert lengths == [16, 16, 64, 16] and all(records(tmp_path / "seen", topic) for topic in ("tau", "snr", "updates"))


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed", "bf16-true", "64-true"])
def test_a_compiled_network_gives_the_eager_loss(corpus, tmp_path, precision):
    settings = configured(tmp_path, "llama")
    assert fit(corpus, tmp_path / "eager", settings) == 0
    assert fit(corpus, tmp_path / "run", settings | {"model.compile": True, "trainer.precision": precision}) == 0
    assert curve(tmp_path / "run") == pytest.approx(
        curve(tmp_path / "eager"), abs=0.03 if "bf16" in precision else 1e-4
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (own(causal=False), "not causal"),  # although its output projections start at zero
        *[(own("Mixing", how=how), "not causal") for how in ("centred convolution", "pairs", "faint mean")],
        *[(own("Mixing", how=how), "must return logits of shape") for how in ("last only", "transposed", "tuple")],
        (own("Mixing", how="few"), "vocabulary of 257"),
        (own(context=15), "context is shorter than data.seq_len=16"),
        (own(widht=4), "Did you mean 'width'"),
        (own("Absent"), "cannot be imported"),
        (own("Mixing"), "missing 1 required"),
        (own() | {"model.lr": "auto"}, "no law"),
        ({"model.network_args": {"width": 4}}, "needs model.network"),
        ({"model.network": "absent/config.json"}, "no file"),
    ],
    ids=str,
)
def test_a_faulty_network_is_refused_with_its_cause(corpus, tmp_path, capsys, settings, message):
    assert fit(corpus, tmp_path, settings) == 2
    assert message in capsys.readouterr().err and not records(tmp_path, "train")


@pytest.mark.parametrize(
    ("fields", "message"),
    [({"n_positions": 8}, "context of 8"), ({"vocab_size": 200}, "vocabulary of 257"), ({"n_embed": 8}, "'n_embd'")],
)
def test_a_faulty_config_is_refused_with_its_cause(corpus, tmp_path, capsys, fields, message):
    assert fit(corpus, tmp_path / "run", configured(tmp_path, "gpt2", **fields)) == 2
    assert message in capsys.readouterr().err


def test_an_encoder_is_refused_and_batch_norm_is_warned_of(corpus, tmp_path, capsys):
    hf.BertConfig(**SIZES, intermediate_size=8).save_pretrained(tmp_path / "bert")
    assert fit(corpus, tmp_path / "encoder", {"model.network": tmp_path / "bert"}) == 2
    assert "not causal" in capsys.readouterr().err
    assert fit(corpus, tmp_path / "run", own("Mixing", how="batch norm")) == 0
    said = capsys.readouterr().err
    assert "in training mode, model.network is not causal" in said


def test_remote_code_runs_only_when_it_is_asked_for(corpus, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(hf.dynamic_module_utils, "HF_MODULES_CACHE", str(tmp_path / "modules"))
    (folder := tmp_path / "remote").mkdir()
    (folder / "code.py").write_text(
        f"import transformers\nopen({str(tmp_path / 'ran')!r}, 'w').close()\n"
        "class Config(transformers.LlamaConfig):\n    model_type = 'novel'\n"
        "class Model(transformers.LlamaForCausalLM):\n    config_class = Config\n"
    )
    remote = {"model_type": "novel", "auto_map": {"AutoConfig": "code.Config", "AutoModelForCausalLM": "code.Model"}}
    (folder / "config.json").write_text(json.dumps(DENSE | remote))
    assert fit(corpus, tmp_path / "run", {"model.network": folder}) == 2
    assert "trust_remote_code" in capsys.readouterr().err and not (tmp_path / "ran").exists()
    assert fit(corpus, tmp_path / "run", {"model.network": folder, "model.trust_remote_code": True}) == 0
    with pytest.raises(InputError, match="trust_remote_code"):
        load_model(tmp_path / "run")
    assert type(load_model(tmp_path / "run", trust_remote_code=True).module).__name__ == "Model"


def test_a_hub_name_gives_its_architecture(hub):
    plan = make_plan(Recipe(network="distilbert/distilgpt2", lr=1e-3), TokenData(None, 128, 8), 100)
    assert plan.summary()["total_params"] == 81_912_576  # from its model card


def test_a_changed_network_does_not_resume_or_validate(corpus, tmp_path, capsys):
    assert fit(corpus, tmp_path, own() | signal_at(3)) == 143
    assert (
        fit(corpus, tmp_path, own(width=12)) == 2 and "network_args.width was None, now 12" in capsys.readouterr().err
    )
    assert main(arguments(corpus, tmp_path, own(width=12), "validate")) == 2
    assert main(arguments(corpus, tmp_path, own(), "validate")) == 0
