"""A published model is continued and exported with all that came with it."""

import shutil

import pytest
import tokenizers
import torch
import transformers
from support import fit
from support.corpora import written
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer, GenerationConfig

from lit_adana.cli import main
from lit_adana.data.prepare import prepare
from lit_adana.run_folder.checkpoints import list_checkpoints

STILL = {"model.lr": 1e-12, "trainer.max_steps": 1, "data.batch_size": 2, "model.optimizer": "sgd"}
STILL |= {"model.optimizer_args": {}}
CHAT = [{"role": "user", "content": "abé"}]


@pytest.fixture
def source(documents, tmp_path):
    library = tokenizers.ByteLevelBPETokenizer()
    library.train_from_iterator(documents, 300, show_progress=False, special_tokens=["<pad>", "<s>", "</s>", "<turn>"])
    library.post_processor = tokenizers.processors.TemplateProcessing("<s> $A", special_tokens=[("<s>", 1)])
    templates = {"default": "{{ messages[0].content }}<turn>", "tools": "<s>"}
    names = {"bos_token": "<s>", "eos_token": "</s>", "pad_token": "<pad>", "chat_template": templates}
    library.save(str(tmp_path / "tokenizer.json"))
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_file=str(tmp_path / "tokenizer.json"), **names)
    tokenizer.save_pretrained(tmp_path / "source")
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
    ids = {"bos_token_id": 1, "eos_token_id": [2, 3], "pad_token_id": 0}
    model = transformers.LlamaForCausalLM(transformers.LlamaConfig(vocab_size=len(tokenizer), **sizes, **ids))
    model.generation_config.update(do_sample=True, temperature=0.3)
    model.save_pretrained(tmp_path / "source")
    return tmp_path / "source"


def corpus_for(tokenizer, documents, folder):
    prepare(written(folder.with_suffix(".jsonl"), documents[:40]), folder, tokenizer=str(tokenizer), val_fraction=0.2)
    return folder


def exported(run, out):
    assert main(["export", str(run), f"--out={out}"]) == 0
    return out


def behaviour(model):
    tokenizer, config = AutoTokenizer.from_pretrained(model), AutoConfig.from_pretrained(model).to_dict()
    chat = tokenizer.chat_template and tokenizer.apply_chat_template(CHAT, tokenize=False)
    generation = GenerationConfig.from_pretrained(model).to_dict()
    for bookkeeping in ("_name_or_path", "transformers_version", "dtype", "_from_model_config"):
        config.pop(bookkeeping, None), generation.pop(bookkeeping, None)
    named = tokenizer.special_tokens_map, tokenizer.chat_template, tokenizer.model_max_length
    return tokenizer("abé cd").input_ids, chat, named, config, generation


def test_exports_of_a_run_and_its_descendants_behave_as_the_source_did(source, documents, tmp_path):
    expected, corpus = behaviour(source), corpus_for(source, documents, tmp_path / "corpus")
    assert expected[0][0] == 1 and expected[-1]["temperature"] == 0.3
    started = STILL | {"model.init_from": source}
    assert fit(corpus, tmp_path / "run", started) == 0
    shutil.rmtree(source)
    assert fit(corpus, tmp_path / "branch", started | {"branch_from": tmp_path / "run", "trainer.max_steps": 2}) == 0
    assert fit(corpus, tmp_path / "anew", STILL | {"model.init_from": tmp_path / "branch"}) == 0
    for name in ("run", "branch", "anew"):
        assert behaviour(exported(tmp_path / name, tmp_path / f"{name}-out")) == expected
        shutil.rmtree(tmp_path / name)


def test_a_run_without_its_copy_of_those_files_takes_the_sources_or_warns(source, documents, tmp_path, capsys):
    """As one of release cadba57 is."""
    assert (
        fit(corpus_for(source, documents, tmp_path / "corpus"), tmp_path / "run", STILL | {"model.init_from": source})
        == 0
    )
    shutil.rmtree(tmp_path / "run/published")
    assert behaviour(exported(list_checkpoints(tmp_path / "run")[-1], tmp_path / "a")) == behaviour(source)
    shutil.rmtree(source)
    exported(tmp_path / "run", tmp_path / "b")
    assert "lacks any chat template" in capsys.readouterr().err


def test_an_export_has_the_chat_template_of_the_tokenizer_that_it_is_given(source, documents, tmp_path):
    tokenizer = AutoTokenizer.from_pretrained(source)
    tokenizer.chat_template = "another: {{ messages[0].content }}"
    tokenizer.save_pretrained(tmp_path / "chat")
    corpus = corpus_for(source, documents, tmp_path / "corpus")
    assert fit(corpus, tmp_path / "run", STILL | {"model.init_from": source}) == 0
    assert main(["export", str(tmp_path / "run"), f"--out={tmp_path / 'out'}", f"--tokenizer={tmp_path / 'chat'}"]) == 0
    assert AutoTokenizer.from_pretrained(tmp_path / "out").chat_template == tokenizer.chat_template


def test_a_run_with_no_published_ancestor_exports_no_template_and_no_warning(
    source, documents, tmp_path, monkeypatch, recwarn
):
    """Its folder first held a start from a chat model, which failed, and its own source is deleted."""
    corpus = corpus_for(source, documents, tmp_path / "corpus")
    assert fit(corpus, tmp_path / "first", STILL | {"model.network": source / "config.json"}) == 0
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("lit_adana.training.run.rewind_logs", lambda *_: 1 / 0)
        fit(corpus, tmp_path / "second", STILL | {"model.init_from": source})
    assert (tmp_path / "second/published/generation_config.json").exists()
    assert fit(corpus, tmp_path / "second", STILL | {"model.init_from": tmp_path / "first"}) == 0
    shutil.rmtree(tmp_path / "first")
    assert AutoTokenizer.from_pretrained(exported(tmp_path / "second", tmp_path / "out")).chat_template is None
    assert not [warning for warning in recwarn if "chat template" in str(warning.message)]


def test_without_generation_settings_the_configs_stop_tokens_are_kept(source, documents, tmp_path):
    (source / "generation_config.json").unlink()
    assert (
        fit(corpus_for(source, documents, tmp_path / "corpus"), tmp_path / "run", STILL | {"model.init_from": source})
        == 0
    )
    assert GenerationConfig.from_pretrained(exported(tmp_path / "run", tmp_path / "out")).eos_token_id == [2, 3]


def test_the_advice_on_added_tokens_works(source, documents, tmp_path, capsys):
    tokenizer = AutoTokenizer.from_pretrained(source)
    tokenizer.add_tokens(["<note>"])
    tokenizer.save_pretrained(tmp_path / "larger")
    corpus = corpus_for(tmp_path / "larger", [f"<note>{text}" for text in documents], tmp_path / "corpus")
    assert fit(corpus, tmp_path / "run", STILL | {"model.init_from": source}) == 2
    assert "resize_token_embeddings(len(tokenizer))" in capsys.readouterr().err
    model = AutoModelForCausalLM.from_pretrained(source)
    model.resize_token_embeddings(len(tokenizer))
    model.save_pretrained(tmp_path / "larger")
    assert fit(corpus, tmp_path / "run", STILL | {"model.init_from": tmp_path / "larger"}) == 0
    assert behaviour(exported(tmp_path / "run", tmp_path / "out")) == behaviour(tmp_path / "larger")


def real_model(name, folder):
    """An encoder's checkpoint has parameters that its causal form lacks, so it is saved in that form first."""
    if "roberta" not in name:
        return name
    model = AutoModelForCausalLM.from_pretrained(name, is_decoder=True, num_hidden_layers=1)
    model.save_pretrained(folder)
    AutoTokenizer.from_pretrained(name).save_pretrained(folder)
    return str(folder)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["distilbert/distilgpt2", "HuggingFaceTB/SmolLM2-135M-Instruct", "FacebookAI/roberta-base"]
)
def test_a_real_model_comes_back_as_it_went_in(hub, documents, tmp_path, name):
    try:
        AutoConfig.from_pretrained(name)
    except OSError:
        pytest.skip(f"{name} cannot be downloaded")
    source = real_model(name, tmp_path / "source")
    assert (
        fit(corpus_for(source, documents, tmp_path / "corpus"), tmp_path / "run", STILL | {"model.init_from": source})
        == 0
    )
    assert behaviour(exported(tmp_path / "run", tmp_path / "out")) == behaviour(source)
    ids = AutoTokenizer.from_pretrained(source)("It was a dark and", return_tensors="pt")
    before, after = (
        AutoModelForCausalLM.from_pretrained(each, dtype=torch.float32) for each in (source, tmp_path / "out")
    )
    torch.testing.assert_close(after(**ids).logits, before(**ids).logits, rtol=0, atol=1e-4)
