"""A sweep of a command beside other sweeps, and with programs that do unusual things."""

import sys
import time
from pathlib import Path

import pytest
from support.command_sweeps import InProcess, settings, swept

from lit_adana.sweeps.driver import run_sweep
from lit_adana.sweeps.spec import make_sweep, read_sweep
from lit_adana.sweeps.trials import trials_of


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def given_to_the_program(value):
    Path("a.yaml").write_text(f"command: echo {{lr}} {{x}}\nread: {{val_loss: x}}\nlr: [1]\naxes:\n  x:\n  - {value}")
    return trials_of(read_sweep("a.yaml")).all()[0].arguments("")[-1]


@pytest.mark.parametrize("value", ["2024-01-05", "2024-01-05T10:00:00Z", "2024-13-45", "12:30", "16:9", "1:30:00.5"])
def test_dates_times_and_ratios_stay_as_they_were_written(value):
    assert given_to_the_program(value) == value


@pytest.mark.parametrize("value", ["no", "On", "3.10", "12.0", "0.10", "007", "0x1F"])
def test_a_value_that_yaml_would_respell_reaches_the_program_as_it_was_written(value):
    assert given_to_the_program(value) == given_to_the_program(repr(value)) == value


@pytest.mark.parametrize("dots", [2**20 - 8, 2**21 - 3])
def test_a_loss_is_read_whole_on_a_line_of_any_length(dots):
    assert swept(settings(f"print('.' * {dots}, 'loss 2.345')"))[0]["val_loss"][0] == 2.345


def test_a_run_that_another_sweep_has_just_made_is_not_repeated():
    sweep = settings("open('calls', 'a').write('x'); print('loss 2')")

    class Overtaken(InProcess):
        def execute(self, trial):
            run_sweep(make_sweep(sweep | {"out": "other"}), InProcess())
            return super().execute(trial)

    assert run_sweep(make_sweep(sweep), Overtaken()) == 0 and Path("calls").read_text() == "x"


@pytest.mark.parametrize("remake", ["os.mkdir(sys.argv[2])", ""])
def test_a_program_may_clear_its_folder(remake):
    script = f"import os, shutil, sys\nprint('loss 2.5')\nshutil.rmtree(sys.argv[2])\n{remake}"
    assert swept(settings(script, "{lr} {run_dir}"))[0]["val_loss"][0] == 2.5


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere only the process group is ended")
@pytest.mark.parametrize(("options", "then", "status"), [("env={}", "child.wait()", 1), ("", "print('loss 2')", 0)])
def test_children_in_sessions_of_their_own_end_with_the_run(options, then, status):
    script = "import shutil, subprocess\n"
    script += f"child = subprocess.Popen([shutil.which('sleep'), '60'], start_new_session=True, {options})\n"
    swept(settings(f"{script}open('pid', 'w').write(str(child.pid))\n{then}", timeout=3), status)
    deadline = time.monotonic() + 20
    while is_running(Path("pid").read_text()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
