"""Each parameter's role in other people's models, and how it is seen and set."""

import copy
import io

import pytest
import torch
from support import TESTS, released_model, train_briefly
from support.families import FAMILIES
from torch import nn
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper
from torch.distributed.fsdp import FullyShardedDataParallel

from lit_adana.errors import InputError
from lit_adana.optim import ADana, create_optimizer, parameter_groups, print_roles
from lit_adana.optim.groups.roles import parameter_roles

QKVO, GATED = "q_proj k_proj v_proj o_proj", "gate_proj up_proj down_proj"
BERT = {"embedding": "word_embeddings position_embeddings token_type_embeddings"}
BERT |= {"attention": "query key value attention.output.dense"}
EXPERTS = {"embedding": "embed_tokens", "attention": QKVO, "head": "lm_head"}
# How the name of each parameter that is not a plain vector must end, without ".weight". The longest ending counts.
PINNED = {
    "gpt2": {"embedding": "wte wpe", "attention": "attn.c_attn attn.c_proj", "mlp": "mlp.c_fc mlp.c_proj"},
    "llama": {"embedding": "embed_tokens", "attention": QKVO, "mlp": GATED, "head": "score"},
    "neox": {"embedding": "embed_in", "attention": "query_key_value dense", "mlp": "_4h 4h_to_h", "head": "lm_head"},
    "cohere": EXPERTS | {"mlp": GATED, "norm": "q_norm k_norm"},
    "mixtral": EXPERTS | {"mlp": "gate gate_up_proj down_proj"},
    "gpt-oss": EXPERTS | {"mlp": "router gate_up_proj down_proj", "norm": "gate_up_proj_bias down_proj_bias"},
    "mamba": {"embedding": "embeddings", "mlp": "conv1d _proj", "norm": "A_log", "head": "lm_head"},
    "bert": BERT | {"mlp": "dense", "head": "decoder seq_relationship"},
    "roberta": BERT | {"mlp": "dense", "head": "lm_head.dense lm_head.decoder"},
    "t5": {"embedding": "shared relative_attention_bias", "attention": ".q .k .v .o", "mlp": "wi wo"},
    "whisper": {"embedding": "embed_tokens embed_positions", "attention": "_proj", "mlp": "conv1 conv2 fc1 fc2"},
    "vit": {"embedding": "cls_token _embeddings", "attention": QKVO, "mlp": "projection fc1 fc2", "head": "classifier"},
    "dinov2": {"embedding": "_token register_tokens _embeddings", "attention": QKVO, "mlp": "projection fc1 fc2"},
    "swin": {"embedding": "bias_table", "attention": QKVO, "mlp": "projection fc1 fc2", "head": "classifier"},
    "convnext": {"mlp": "patch_embeddings dwconv pwconv1 pwconv2", "norm": "grn grn.bias", "head": "classifier"},
    "resnet": {"mlp": "convolution", "head": "classifier.1"},
    "clip": {"embedding": "_embedding", "attention": "_proj", "mlp": "fc1 fc2 patch_embedding _projection"},
    "lora": {
        "embedding": "lora_embedding_A.default lora_embedding_B.default",
        "attention": "q_proj.lora_A.default q_proj.lora_B.default",
        "mlp": "up_proj.lora_A.default up_proj.lora_B.default",
        "head": "score.modules_to_save.default",
    },
    "ia3": {"norm": "ia3_l.default"},
}


def roles_by_name(model, roles=None):
    found = parameter_roles(model, roles)
    return {name: found[param] for name, param in model.named_parameters() if param in found}


@pytest.mark.parametrize("family", FAMILIES)
def test_common_families(family):
    model = FAMILIES[family]()
    endings = {ending: role for role, names in PINNED[family].items() for ending in names.split()}
    for name, role in roles_by_name(model).items():
        matches = [ending for ending in endings if name.removesuffix(".weight").endswith(ending)]
        assert matches or model.get_parameter(name).ndim < 2, name
        assert role == (endings[max(matches, key=len)] if matches else "norm"), name
    assert set(PINNED[family]) <= {group["role"] for group in parameter_groups(model)}


def layers(**modules):
    return nn.ModuleDict(modules)


@pytest.mark.parametrize(
    "wrap",
    [
        torch.compile,
        nn.DataParallel,
        checkpoint_wrapper,
        lambda m: layers(net=m),
        lambda m: torch.compile(layers(net=m)),
    ],
)
@pytest.mark.parametrize("last", ["output", "fc", "decoder"])
def test_wrappers_change_no_role(wrap, last):
    block = layers(mha=nn.MultiheadAttention(4, 2, bias=False), **{last: nn.Linear(4, 4, bias=False)})
    model = layers(blocks=nn.ModuleList([block]), **{last: nn.utils.parametrizations.weight_norm(nn.Linear(4, 9))})
    assert list(parameter_roles(wrap(model)).values()) == ["attention", "attention", "mlp", "norm", "norm", "head"]


def test_roles_are_set_by_pattern():
    model = torch.compile(FAMILIES["bert"]())
    found = roles_by_name(model, {"*.dense.*": "embedding", "bert.pooler.*": "head", "cls.predictions.bias": "mlp"})
    assert [found[f"_orig_mod.bert.pooler.dense.{name}"] for name in ("weight", "bias")] == ["head", "norm"]
    assert found["_orig_mod.cls.predictions.transform.dense.weight"] == "embedding"
    assert found["_orig_mod.cls.predictions.bias"] == "mlp"


@pytest.mark.parametrize(
    ("roles", "message"),
    [
        ({"pooler.*": "head"}, "matches no parameter.*bert.pooler"),
        ({"*": "haed"}, "Did you mean 'head'"),
        (["*"], "map"),
    ],
)
def test_a_bad_role_or_pattern_is_an_error(roles, message):
    with pytest.raises(InputError, match=message):
        create_optimizer("adana", FAMILIES["bert"](), lr=1e-3, total_steps=100, roles=roles)


def test_experts_and_kernels_are_told_apart_and_printed():
    experts = nn.ParameterDict({"up": torch.randn(4, 6, 3)})
    model = layers(experts=experts, conv=nn.Conv1d(2, 4, 31, bias=False), frozen=nn.LayerNorm(2, bias=False))
    model["frozen"].requires_grad_(False)
    print_roles(model, create_optimizer("muon-dw", model, lr=1e-3, total_steps=100), text := io.StringIO())
    assert [" ".join(line.split()) for line in text.getvalue().splitlines()[1:]] == [
        "experts.up (4, 6, 3) mlp log-time, omega=0.02 muon, as 4 matrices",
        "conv.weight (4, 2, 31) mlp log-time, omega=0.02 muon",
        "frozen.weight (2,) - none frozen",
    ]
    with pytest.raises(InputError, match="stacked=True"):
        create_optimizer("muon", [{"params": [experts["up"]], "role": "mlp"}], lr=1e-3, total_steps=100)


@pytest.fixture
def one_rank(tmp_path):
    torch.distributed.init_process_group("gloo", f"file://{tmp_path}/store", rank=0, world_size=1)
    yield
    torch.distributed.destroy_process_group()


@pytest.mark.filterwarnings("ignore:FSDP is switching")
def test_flattened_parameters_get_their_true_role_or_a_refusal(one_rank):
    def sharded(**options):
        model = layers(wte=nn.Embedding(9, 4), up=nn.Linear(4, 8), head=nn.Linear(8, 9, bias=False))
        return FullyShardedDataParallel(model, device_id=torch.device("cpu"), **options)

    for name, params in (("adana", sharded()), ("muon", sharded().parameters())):
        with pytest.raises(InputError, match="FSDP2"):
            create_optimizer(name, params, lr=1e-3, total_steps=100)
    model = sharded(use_orig_params=True)
    for param in model.parameters():
        param.data = param.data.flatten()  # as on more than one rank
    assert list(parameter_roles(model).values()) == ["embedding", "mlp", "norm", "head"]
    with pytest.raises(InputError, match="whole matrices"):
        create_optimizer("soap", model, lr=1e-3, total_steps=100)


@pytest.mark.parametrize("name", ["adana", "adamw-dw", "muon-dana", "sgd-momentum"])
def test_states_of_the_first_release_go_on_with_its_numbers(name):
    """The model has a class token and a `score` head, to which that release gave other roles."""
    stored = torch.load(TESTS / "samples/formats/v1/optimizers.pt", weights_only=False)[name]
    model = released_model()
    model.load_state_dict(stored["model"])
    optimizer = create_optimizer(name, model, lr=0.05, total_steps=400)
    with pytest.warns(UserWarning, match="other roles"):
        optimizer.load_state_dict(stored["state"])
    for going_on in (optimizer, stored["pickled"]):
        for group in going_on.param_groups:
            group["fused"] = False
        torch.testing.assert_close(train_briefly(going_on), stored["after"], rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("family", ["gpt2", "llama", "neox", "cohere", "mixtral", "gpt-oss", "bert", "vit", "resnet"])
def test_named_parameters_give_the_roles_that_the_module_gives(family):
    model = FAMILIES[family]()

    def roles(params):
        groups = create_optimizer("adana", params, lr=1e-3, total_steps=1000).param_groups
        role_of = {param: group["role"] for group in groups for param in group["params"]}
        return {name: role_of[param] for name, param in model.named_parameters()}

    assert roles(model.named_parameters()) == roles(model)


def test_a_state_of_named_parameters_in_one_group_goes_on_as_it_began():
    first, second = released_model(), released_model()
    old = ADana([{"params": list(first.named_parameters())}], lr=1e-2, total_steps=1000, fused=False)
    train_briefly(old)
    second.load_state_dict(first.state_dict())
    new = create_optimizer("adana", second.named_parameters(), lr=1e-2, total_steps=1000, fused=False)
    with pytest.warns(UserWarning, match="other roles"):
        new.load_state_dict(copy.deepcopy(old.state_dict()))
    torch.testing.assert_close(train_briefly(new), train_briefly(old), rtol=0, atol=0)


@pytest.mark.parametrize("name", ["muon", "soap-dana"])
@pytest.mark.parametrize("form", ["module", "names"])
def test_a_kernel_is_a_matrix_only_if_it_is_one_linear_map(name, form):
    kernels = {"depthwise": nn.Conv1d(8, 8, 3, groups=8), "planar": nn.Conv2d(4, 8, 3, groups=4)}
    if form == "module":  # only a layer tells these two from their likes
        kernels |= {"grouped": nn.Conv2d(8, 8, 3, groups=2), "dense_of_one_input": nn.Conv1d(1, 8, 3)}
    model = nn.ModuleDict(kernels | {"dense": nn.Conv1d(8, 8, 3)})
    given = model if form == "module" else model.named_parameters()
    optimizer = create_optimizer(name, given, lr=0.01, total_steps=100, fused=False)
    train_briefly(optimizer)
    of_a_bias = optimizer.state[model["dense"].bias].keys()
    assert {key for key, layer in model.items() if optimizer.state[layer.weight].keys() != of_a_bias} == {
        key for key in model if key.startswith("dense")
    }


def test_a_state_in_which_muon_took_a_depthwise_kernel_goes_on_so():
    models = [nn.Sequential(nn.Conv1d(8, 8, 3, groups=8)) for _ in range(2)]
    old, new = (create_optimizer("muon", model, lr=0.01, total_steps=100, fused=False) for model in models)
    del old.param_groups[0]["grouped_kernels"]
    train_briefly(old)
    models[1].load_state_dict(models[0].state_dict())
    new.load_state_dict(old.state_dict())
    torch.testing.assert_close(train_briefly(new), train_briefly(old), rtol=0, atol=0)


def taken_by_muon(model, given, **options):
    optimizer = create_optimizer("muon", given, lr=0.01, total_steps=100, fused=False, **options)
    train_briefly(optimizer)
    return [name for name, param in model.named_parameters() if "momentum_buffer" in optimizer.state[param]]


@pytest.mark.parametrize("form", ["module", "names"])
def test_muon_takes_no_embedding_and_no_head_that_lacks_a_telling_name(form):
    def taken(model, **options):
        return taken_by_muon(model, model if form == "module" else model.named_parameters(), **options)

    assert taken(nn.Sequential(nn.Embedding(50, 8), nn.Linear(8, 8), nn.Linear(8, 50))) == ["1.weight"]
    blocks = nn.ModuleList([nn.ModuleDict({"up": nn.Linear(8, 8)})])
    model = nn.ModuleDict({"lookup": nn.Embedding(50, 8), "blocks": blocks, "proj": nn.Linear(8, 3)})
    model.W_U = nn.Parameter(torch.ones(8, 50))
    assert taken(model) == ["blocks.0.up.weight"]
    assert taken(model, roles={"proj.*": "mlp"}) == ["blocks.0.up.weight", "proj.weight"]


@pytest.mark.parametrize("name", ["muon", "muon-danaw", "soap", "soap-dana", "soap-muon"])
def test_matrices_without_roles_are_refused(name):
    with pytest.raises(InputError, match="have no roles"):
        create_optimizer(name, nn.Linear(4, 4).parameters(), lr=0.01, total_steps=100)
