"""The manual's code and commands are run, on small stand-ins for the data and the models."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from contextlib import suppress
from pathlib import Path

import pytest
import torch
from ruamel.yaml import YAML
from support import ROOT, TESTS, result
from support.manual import section

from lit_adana.cli import main
from lit_adana.data.preparing.tokenizers import load_tokenizer
from lit_adana.optim import ADana

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
BRANCHING = section("configuration.md", "Branching")
SMALL = "--model.heads=2 --model.head_dim=4 --data.seq_len=16 --data.batch_size=2 --data.val_tokens=64"
SMALL += " --trainer.max_steps=3 --trainer.accelerator=cpu --trainer.devices=1 --model.compile=false"
SMALL += " --trainer.strategy=auto"


@pytest.fixture
def workplace(tmp_path, monkeypatch, documents):
    with suppress(ModuleNotFoundError):  # only some pages need it
        import datasets

        rows = datasets.Dataset.from_dict({"text": documents})
        monkeypatch.setattr(datasets, "load_dataset", lambda *_, **__: rows.to_iterable_dataset())
    monkeypatch.setattr("lit_adana.data.prepare.load_tokenizer", lambda _: load_tokenizer("bytes"))
    monkeypatch.setattr("lit_adana.data.preparing.hub.Hub._commit", lambda _: None)
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "docs").symlink_to(ROOT / "docs")
    (tmp_path / "texts").mkdir()
    (tmp_path / "texts" / "a.txt").write_text(documents[0], encoding="utf-8")
    (tmp_path / "export.csv").write_text("body\n" + "\n".join(documents), encoding="cp1252")
    table = (TESTS / "samples" / "qwen3_published_losses.csv").read_text()
    table = "".join(line for line in table.splitlines(True) if re.search("val_loss|,(6|8),ada", line))
    swept = [
        f"runs/sweeps/{name}/results.csv" for name in ("first", "my-sweep", "enoki-slurm", "my-model", "my-script")
    ]
    table = "".join(f"{line},{number or 'hours'}\n" for number, line in enumerate(table.splitlines()))
    for path in ("results.csv", "tracker.csv", *swept):
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        renamed = table.replace("optimizer", "Name").replace("val_loss", "eval/loss")
        (tmp_path / path).write_text(renamed if path == "tracker.csv" else table)
    (tmp_path / "runs/sweeps/my-sweep/results.csv").write_text(table.replace("adamw", "adamw-dw"))
    (tmp_path / "runs/sweeps/my-ladder").mkdir()
    shutil.copy(ROOT / "docs/results/my-ladder.csv", tmp_path / "runs/sweeps/my-ladder/results.csv")
    return tmp_path


def code_blocks(text):
    """Each with the name under which the text before it says to save it, if any."""
    for before, language, code in re.findall(r"(.*?)```(\w+)\n(.*?)```", text, re.DOTALL):
        yield next(iter(re.findall(r"[Ss]ave (?:this|it) as\s+`(.+?)`", before)), None), language, code


def run_command(words):
    if words[0] == "make":
        subprocess.run(["make", "--dry-run", "-C", ROOT, *words[1:]], check=True, capture_output=True)
    elif words[0] == "torchrun":  # there is no cluster here, so its settings are planned
        assert main(["plan", *words[words.index("fit") + 1 :]]) == 0
    elif words[0] == "sbatch":
        subprocess.run(["bash", "-n", ROOT / words[1]], check=True)
        assert main(["plan", "--config=multi-node", *words[2:]]) == 0
    elif words[0] == "lm_eval":  # test_export.py runs it on a trained model
        assert Path(words[words.index("--model_args") + 1].partition("=")[2], "config.json").exists()
    elif words[0] == "pip" and "wheels" in words:  # for an offline node
        assert words[-1] in (ROOT / "pyproject.toml").read_text()
    elif words[0] == "pip":
        extra = re.fullmatch(r"\.(?:\[(\w+)\])?", words[2])[1]
        assert (
            not extra
            or extra in tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
        )
    elif words[3:] == ["check"]:  # test_devices.py runs it
        with pytest.raises(SystemExit, match="0"):
            main(["check", "--help"])
    elif words[0] == "tensorboard":
        assert list(Path(words[-1]).rglob("events.out.*"))
    else:
        assert words[:3] == ["python", "-m", "lit_adana"]
        extra = {"fit": SMALL.split(), "sweep": ["--dry_run"]}.get(words[3], [])
        assert main([*words[3:], *extra]) == 0, words


@pytest.mark.parametrize("page", [page for page in PAGES if page.name != "own-loop.md"], ids=lambda page: page.name)
def test_the_page_runs(page, workplace):
    """tests/optim runs own-loop.md, and a test below the branches."""
    text = page.read_text().replace(BRANCHING, "")
    for name, language, code in code_blocks(text):
        if name:
            (workplace / name).parent.mkdir(exist_ok=True)
            (workplace / name).write_text(code)
        elif language == "bash":
            for line in code.splitlines():
                run_command(shlex.split(line, comments=True))
        elif language == "yaml":
            (workplace / "my-sweep.yaml").write_text(code)
        elif language == "python":
            model = torch.nn.Linear(3, 1)
            names = {"torch": torch, "model": model, "total_steps": 100, "loss": model(torch.ones(3)).sum()}
            before = model.weight.clone()
            names |= {"optimizer": torch.optim.AdamW(model.parameters())}
            exec(code, names)
            if "optimizer" in names:
                model(torch.ones(3)).sum().backward()
                names["optimizer"].step()
                assert not torch.equal(model.weight, before)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_recipes_for_branching(workplace, corpus):
    """With a hundredth of the steps, and a small GPT-2 for the published one."""
    import transformers

    config = transformers.GPT2Config(vocab_size=320, n_positions=16, n_embd=8, n_layer=1, n_head=2)
    transformers.GPT2LMHeadModel(config).save_pretrained("distilbert/distilgpt2")
    small = [flag for flag in SMALL.split() if "max_steps" not in flag]
    for line in re.findall(r"^python -m lit_adana (.*)", BRANCHING, re.MULTILINE):
        line = re.sub(r"(?<=steps )(\d+)00\b", r"\1", re.sub(r"step-(\d+)00\b", r"step-00\1", line))
        line = line.replace("--tokenizer distilbert/distilgpt2", "--tokenizer bytes")
        extra = [*small, f"--data.path={corpus}", "--trainer.max_steps=8"] if "quickstart" in line else []
        extra += ["--data.batch_size=2", "--trainer.precision=32-true"] if "init_from" in line else []
        assert main([*shlex.split(line), *extra]) == 0, line
    found = {path.name: result(path) for path in Path("runs").iterdir() if path.name != "sweeps"}
    assert {name: (each.get("branched_at"), each["steps"]) for name, each in found.items()} == {
        "parent": (None, 8),
        "longer": (6, 16),
        "calmer": (4, 8),
        "shorter": (4, 5),
        "switched": (2, 8),
        "open-ended": (None, 8),
        "extended": (8, 16),
        "cooled": (16, 20),
        "continued": (None, 10),
    }
    assert transformers.AutoModelForCausalLM.from_pretrained("exported").config.n_embd == 8


def test_the_tutorials_forecast_follows_from_its_stored_runs(tmp_path, capsys):
    page = (ROOT / "docs/your-model.md").read_text()
    target = re.search(r"--forecast (.*)", page)[1].split()
    assert main(["report", f"{ROOT}/docs/results/my-ladder.csv", f"--out={tmp_path}", "--forecast", *target]) == 0
    assert " ".join(re.search(r"```text\n(.*?)```", page, re.DOTALL)[1].split()) in " ".join(
        capsys.readouterr().out.split()
    )


def test_the_plain_version_of_adana_is_the_real_one():
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/how-adana-works.md").read_text(), re.DOTALL)[1], names := {})
    plain, m, v = torch.randn(50, dtype=torch.float64), *torch.zeros(2, 50, dtype=torch.float64)
    optimizer = ADana([param := torch.nn.Parameter(plain.clone())], lr=0.1, total_steps=200, fused=False)
    for t, s in enumerate(torch.rand(200).tolist()):
        param.grad, optimizer.param_groups[0]["lr"] = torch.randn_like(plain), 0.1 * s
        optimizer.step()
        names["adana_step"](plain, param.grad, m, v, t, 200, 0.1, s)
    torch.testing.assert_close(param.detach(), plain, rtol=0, atol=1e-12)


@pytest.mark.slow
def test_the_comparison_walk_through_for_real_on_smaller_models(tmp_path, monkeypatch, capsys):
    page = section("your-model.md", "Does your optimizer beat AdamW?")
    blocks = {language: code for name, language, code in code_blocks(page) if name}
    sweep = YAML(typ="safe").load(blocks["yaml"])
    sweep["set"] |= {"head_dim": 4, "seq_len": 16, "batch_size": 8, "tokens_per_param": 4, "data.val_tokens": 1024}
    sweep["axes"] |= {"heads": [2, 3], "seed": [0, 1]}
    sweep["search"] |= {"max_runs": 8, "carried_runs": 4, "lr_alone": False}
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    Path("my_optimizers.py").write_text(blocks["python"])
    Path("my-sweep.yaml").write_text(json.dumps(sweep))
    for line in re.findall(r"^python -m lit_adana ((?:sweep|report).*)", page, re.MULTILINE):
        assert main(shlex.split(line)) == 0
    assert re.search(r"my_optimizers.nadam.*× \(95%", capsys.readouterr().out)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["my-model", "my-script"])
def test_the_tutorial_for_real_with_shorter_runs(way, workplace, capsys):
    shutil.rmtree("runs/sweeps")  # the planted tables, which a sweep does not replace
    for name, _, code in code_blocks((ROOT / "docs/your-model.md").read_text()):
        if name:
            Path(name).write_text(code)
    sweep = YAML(typ="safe").load(Path(f"{way}.yaml").read_text())
    budget, unit = ("tokens", 512) if "command" in sweep else ("trainer.max_steps", 1)
    sweep["axes"] = [
        {"optimizer": name, budget: [unit * each for each in steps], "seed": [0, 1]}
        for name, steps in (("adamw", [60, 120, 240]), ("adana" if "command" in sweep else "adanaw", [120]))
    ]
    sweep["search"] |= {"max_runs": 2, "carried_runs": 1, "lr_alone": False}
    Path(f"{way}.yaml").write_text(json.dumps(sweep))
    assert main(["sweep", f"--config={way}.yaml"]) == 0
    assert main(["report", f"runs/sweeps/{way}", "--out=report"]) == 0
    assert re.search(r"adana.*× in tokens \(95%", capsys.readouterr().out)
