"""A cluster's image has torch and Lightning, and little else."""

import json
import sys

import pytest
from lightning_utilities.core.imports import RequirementCache
from support import TINY, arguments, finish, start

from benchmarks.__main__ import run
from lit_adana.cli import main

ABSENT = ("datasets", "pyarrow", "submitit", "tiktoken", "zstandard", "backports.zstd")
COMMANDS = """
import json, sys
sys.modules.update(dict.fromkeys({absent!r}))  # so that importing one fails
import benchmarks.__main__, lit_adana.selfcheck.checks
from lit_adana.cli import main
assert [main(words) for words in json.loads(sys.argv[1])] == [0, 0, 0]
"""


def test_training_sweeping_and_reporting_need_none_of_the_optional_packages(corpus, tmp_path):
    sweep = {"set": TINY | {"data.path": str(corpus)}, "axes": {"seed": 0}, "lr": [1e-3], "out": str(tmp_path / "out")}
    del sweep["set"]["model.lr"]
    (tmp_path / "s.yaml").write_text(json.dumps(sweep))
    (tmp_path / "runs.csv").write_text("optimizer,params,tokens,val_loss\nadamw,1e6,1e7,3.0\nadamw,1e6,2e7,2.9\n")
    commands = [
        arguments(corpus, tmp_path / "run", {"trainer.max_steps": 1}),
        ["sweep", f"--config={tmp_path}/s.yaml", "--dry_run"],
        ["report", f"{tmp_path}/runs.csv", f"--out={tmp_path}/report"],
    ]
    finish(start(["-c", COMMANDS.format(absent=ABSENT), json.dumps(commands)]))


@pytest.mark.parametrize(
    ("package", "command"),
    [
        ("backports.zstd", "prepare a.jsonl.zst --tokenizer bytes --out out"),
        ("pyarrow", "prepare a.parquet --tokenizer bytes --out out"),
        ("tiktoken", "prepare a.txt --tokenizer gpt2 --out out"),
        ("submitit", "sweep --config s.yaml"),
    ],
)
def test_a_feature_names_the_package_that_it_lacks_in_one_line(tmp_path, monkeypatch, capsys, package, command):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, package, None)
    for name in [name for name in sys.modules if name.startswith(f"{package}.")]:
        monkeypatch.delitem(sys.modules, name)
    for name, start_of_file in {"a.jsonl.zst": b"\x28\xb5\x2f\xfd", "a.parquet": b"PAR1", "a.txt": b"text"}.items():
        (tmp_path / name).write_bytes(start_of_file + b" and more")
    (tmp_path / "s.yaml").write_text("command: train {lr} {run_dir}\naxes: {}\nlr: [1]\nslurm: {partition: big}")
    assert main(command.split()) == 2
    assert f"`pip install {package}` adds it." in capsys.readouterr().err.splitlines()[-1]


@pytest.mark.parametrize("logger", ["MLFlowLogger", "[{class_path: MLFlowLogger}]"])
def test_a_logger_names_the_package_that_it_lacks_in_one_line(tmp_path, monkeypatch, capsys, logger):
    monkeypatch.setattr("lightning.pytorch.loggers.mlflow._MLFLOW_AVAILABLE", RequirementCache("no-such-tracker>=1.2"))
    assert main(["fit", "--config=quickstart", f"--trainer.logger={logger}", f"--run_dir={tmp_path}"]) == 2
    assert capsys.readouterr().err.endswith(
        "Error: The trainer's settings need no-such-tracker>=1.2. `pip install no-such-tracker --upgrade` adds it.\n"
    )


def breaks_half_way():
    yield "before", "1.0×"
    raise RuntimeError("out of | memory")


def lacks_a_package():
    import no_such_package

    yield "never", no_such_package


def measures():
    yield "after", "2.0×"


def test_a_benchmark_that_fails_says_why_and_the_rest_go_on(tmp_path, monkeypatch):
    monkeypatch.setattr("benchmarks.__main__.in_a_new_process", lambda function, part: function(part))
    assert run({"a": lacks_a_package, "c": measures}, tmp_path / "table.md") == 0
    assert run({"a": lacks_a_package, "b": breaks_half_way, "c": measures}, tmp_path / "table.md") == 1
    heading, *_, first, second, third, fourth = (tmp_path / "table.md").read_text().splitlines()
    assert "torch 2." in heading and "Not run: it needs no_such_package" in first
    assert [second, third, fourth] == [
        "| before | 1.0× |",
        "| The part `b` | Failed: RuntimeError: out of / memory |",
        "| after | 2.0× |",
    ]
