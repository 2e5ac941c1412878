"""Sweeps over a program that we know nothing about, with planted answers."""

import json
import math
import os
import signal
import time
from pathlib import Path

import pandas as pd
import pytest
from support import finish, start
from support.command_sweeps import PLANTED, settings, swept

from lit_adana.errors import InputError
from lit_adana.reports import judge
from lit_adana.sweeps.cost import dry_run
from lit_adana.sweeps.spec import make_sweep


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_program_is_tuned_and_judged_apart_on_each_data_set():
    axes = {"optimizer": ["adamw", "=new one"], "tokens": [1e7, 2e7, 4e7], "seed": [0, 1], "corpus": ["code", "prose"]}
    search = {"start": 0.016, "max_runs": 14, "carried_runs": 2, "lr_alone": False}
    sweep = settings(PLANTED, "{optimizer} {lr} {wd} {tokens} {seed} {corpus} {run_dir}", axes=axes, search=search)
    sweep |= {"read": {}, "lr": "search", "tune": {"wd": [0, 0.1, 0.2]}}
    table, made = swept(sweep)
    assert made == len(table) == sum(line["runs"][1] for line in dry_run(make_sweep(sweep)))
    final = table.query("stage == 'final'")
    assert set(final["wd"]) == {0.2} and set(final["speed.mfu"]) == {0.4} and "diverged" in set(table["status"])
    verdict = judge("out")
    found = verdict.multipliers.query("optimizer == '=new one' and tokens < 3e7").groupby("setting.corpus")
    assert found["token_multiplier"].mean().to_dict() == pytest.approx({"code": 1.5, "prose": 1.2}, abs=0.04)
    assert "settings of lr, wd" in str(verdict)

    Path("kept.csv").write_text(Path("out/results.csv").read_text())
    again, made = swept(sweep | {"store": "elsewhere"}, reuse=Path("kept.csv"))
    assert made == 0
    pd.testing.assert_frame_equal(again, table, check_like=True)


def test_a_value_stays_one_argument():
    values = ["a b", "'; touch hacked; '", "$HOME `id`", "{lr}", "", "é\n", "--flag"]
    script = "import json, sys\nprint(json.dumps(sys.argv[1:]))\nprint('loss 1')"
    table, _ = swept(settings(script, """--x={text} {text} '{"lr": {lr}}' {{text}}""", axes={"text": values}))
    seen = [json.loads(Path("runs/store", run, "output.txt").read_text().splitlines()[0]) for run in table["run"]]
    assert sorted(seen) == sorted([f"--x={value}", value, '{"lr": 0.1}', "{text}"] for value in values)


def test_each_way_to_end_is_recorded_as_that(capsys):
    script = """
import subprocess, sys, time
how = sys.argv[1]
print("loss 9") if how != "silent" else print("nothing to say")
if how == "crash": raise ValueError("out of cheese")
if how == "hang": print("child", subprocess.Popen(["sleep", "600"]).pid); time.sleep(600)
if how == "blow-up": print("loss nan"); sys.exit(1)
if how == "word": print("loss n/a")
if how == "huge": print("loss 900")
if how == "coloured": print("\\x1b[1mloss \\x1b[32m2.5\\x1b[0m, done\\rbar")
"""
    expected = {"crash": "crashed", "hang": "timed out", "silent": "no loss", "word": "no loss", "blow-up": "diverged"}
    expected |= {"huge": "diverged", "coloured": "finished"}
    sweep = settings(script, "{how} {lr}", axes={"how": list(expected)}, timeout=3, set={"vocab_size": 1000})
    table = swept(sweep, status=1)[0].set_index("how")
    assert table["status"].to_dict() == expected and table["val_loss"].dropna().to_dict() == {"coloured": 2.5}
    assert "out of cheese" in table.loc["crash", "last_lines"] and "out of cheese" in capsys.readouterr().err
    assert not is_alive(int(table.loc["hang", "last_lines"].split()[-1]))


def is_alive(pid):
    for _ in range(100):
        if not (stat := Path(f"/proc/{pid}/stat")).exists() or ") Z " in stat.read_text():
            return False
        time.sleep(0.05)
    return True


def test_only_an_edit_of_the_code_or_its_config_trains_again():
    Path("helper.py").write_text("LOSS = 3")
    Path("own.yaml").write_text("a: 1\n")
    Path("corpus.txt").write_text("text")
    sweep = settings("import helper\nprint('loss', helper.LOSS)", "{lr} --config=own.yaml", depends="*.txt")
    assert swept(sweep | {"read": {"val_loss": r"lost (\S+)"}}, status=1)[1] == 1
    assert swept(sweep)[1] == 0
    edits = [("helper.py", "LOSS = 3  # why", 0), ("own.yaml", "a: 1\r\n", 0), ("helper.py", "LOSS = 2.5", 1)]
    edits += [("own.yaml", "a: 2\n", 1), ("corpus.txt", "more", 1), ("unrelated.py", "x = 1", 0)]
    for name, text, runs in edits:
        Path(name).write_bytes(text.encode())
        table, made = swept(sweep)
        assert made == runs, name
    assert table["val_loss"].tolist() == [2.5]


def test_an_edit_during_the_sweep_stops_it():
    script = "print('loss 1')\nopen('train.py', 'a').write('\\npass')"
    with pytest.raises(InputError, match="has changed during the sweep"):
        swept(settings(script, lr="search"))


@pytest.mark.parametrize(
    ("arguments", "more", "message"),
    [
        ("", {}, "must pass on {lr}"),
        ("{lr}", {"axes": {"seed": [0, 1]}}, "must pass on {seed}"),
        ("{lr}", {"tune": {"wd": [0, 1]}}, "must pass on {wd}"),
        ("{lr} {tokns}", {"axes": {"tokens": 5}}, "Did you mean 'tokens'"),
        ("{lr} | tee log", {}, "no shell"),
        ("{lr} 'open", {}, "cannot be split"),
        ("{lr}", {"read": {}}, "could not learn the loss"),
        ("{lr}", {"read": {"val_loss": "("}}, "no regular expression"),
        ("{lr}", {"set": {"params": "many"}}, "params must be a positive number"),
        ("{lr}", {"base": "quickstart"}, "is for runs of `fit`"),
        ("{lr}", {"command": "absent-program {lr}"}, "no program"),
        ("{lr}", {"depends": "absent*"}, "no file matches"),
    ],
)
def test_a_faulty_command_is_refused_before_any_run(arguments, more, message):
    with pytest.raises(InputError, match=message):
        dry_run(make_sweep(settings("", arguments) | more))


@pytest.mark.parametrize("number", [signal.SIGTERM, pytest.param(signal.SIGKILL, marks=pytest.mark.slow)])
def test_a_stopped_sweep_leaves_no_program_behind_and_goes_on(number):
    script = """
import os, sys, time
if sys.argv[1] == "0.2" and not os.path.exists("pid"):
    print("loss 7")
    open("new", "w").write(str(os.getpid())); os.rename("new", "pid"); time.sleep(600)
print("loss", sys.argv[1])
"""
    Path("s.yaml").write_text(json.dumps(sweep := settings(script, lr=[0.1, 0.2], workers=1)))
    process = start(["-m", "lit_adana", "sweep", "--config=s.yaml"])
    while not Path("pid").exists():
        assert process.poll() is None, process.stdout.read()
        time.sleep(0.05)
    os.kill(process.pid, number)
    finish(process, 130 if number == signal.SIGTERM else -number)
    assert not is_alive(int(Path("pid").read_text()))
    table, made = swept(sweep)
    assert (table["val_loss"].tolist(), made) == ([0.1, 0.2], 1) and math.isnan(table["hours"][1])


def test_the_rows_of_a_reused_table_are_never_lost():
    sweep = settings("import sys\nprint('loss', sys.argv[1])", lr=[0.1, 0.2])
    swept(sweep)
    table, made = swept(sweep | {"lr": [0.2, 0.3], "store": "empty"}, reuse=Path("out/results.csv"))
    assert (table["lr"].tolist(), made) == ([0.2, 0.3], 1)
    assert pd.read_csv("out/results-earlier.csv")["val_loss"].tolist() == [0.1]


def test_a_sweep_in_which_all_diverges_fails(capsys):
    swept(settings("print('loss inf')"), status=1)
    assert "Every run diverged" in capsys.readouterr().err
