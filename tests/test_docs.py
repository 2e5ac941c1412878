"""The manual's code and commands are run, on small stand-ins for the data and the models."""

import re
import shlex
import subprocess
import tomllib
from pathlib import Path

import pytest
import torch
from support import ROOT, TESTS

from lit_adana.cli import main
from lit_adana.data.tokenizers import load_tokenizer

# test_recipes.py runs own-loop.md.
PAGES = [ROOT / "README.md", *sorted(page for page in (ROOT / "docs").glob("*.md") if page.name != "own-loop.md")]
SMALL = "--model.heads=2 --model.head_dim=4 --data.seq_len=16 --data.batch_size=2 --data.val_tokens=64"
SMALL += " --trainer.max_steps=3 --trainer.accelerator=cpu --trainer.devices=1 --model.compile=false"


@pytest.fixture
def workplace(tmp_path, monkeypatch, documents):
    import datasets

    rows = datasets.Dataset.from_dict({"text": documents})
    monkeypatch.setattr(datasets, "load_dataset", lambda *_, **__: rows.to_iterable_dataset())
    monkeypatch.setattr("lit_adana.data.prepare.load_tokenizer", lambda _: load_tokenizer("bytes"))
    monkeypatch.setattr("lit_adana.data.hub.Hub._commit", lambda _: None)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "texts").mkdir()
    (tmp_path / "texts" / "a.txt").write_text(documents[0], encoding="utf-8")
    (tmp_path / "export.csv").write_text("body\n" + "\n".join(documents), encoding="cp1252")
    table = (TESTS / "data" / "qwen3_published_losses.csv").read_text()
    table = "".join(line for line in table.splitlines(True) if re.search("val_loss|,(6|8),ada", line))
    for path in ("results.csv", "runs/sweeps/first/results.csv", "tracker.csv"):
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        renamed = table.replace("optimizer", "Name").replace("val_loss", "eval/loss")
        (tmp_path / path).write_text(renamed if path == "tracker.csv" else table)
    return tmp_path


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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_page_runs_and_its_links_lead_somewhere(page, workplace):
    text = page.read_text()
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "bash":
            for line in code.splitlines():
                run_command(shlex.split(line, comments=True))
        elif language == "yaml":
            (workplace / "my-sweep.yaml").write_text(code)
        elif language == "python":
            (workplace / "my_optimizers.py").write_text(code)
            model = torch.nn.Linear(3, 1)
            names = {"torch": torch, "model": model, "total_steps": 100, "loss": model(torch.ones(3)).sum()}
            before = model.weight.clone()
            exec(code, names)
            if "optimizer" in names:
                model(torch.ones(3)).sum().backward()
                names["optimizer"].step()
                assert not torch.equal(model.weight, before)
