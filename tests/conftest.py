import gc
import os
import random
import re
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import pytest
import torch

from lit_adana.data.prepare import prepare

gc.set_threshold(100_000)  # as support/startup has it for other processes

with suppress(ModuleNotFoundError):
    from hypothesis import settings

    settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
    settings.load_profile("seeded")

# A cluster's image may lack these, and a test that needs one is then skipped. `make test` installs them all.
OPTIONAL = "accelerate datasets heavyball hypothesis lion_pytorch lm_eval peft prodigyopt pyarrow schedulefree"
OPTIONAL += " submitit tiktoken wandb zstandard hydra backports"
MISSING = [name for name in OPTIONAL.split() if not find_spec(name)]

# The tests run side by side, and results are bit-identical only at equal thread counts.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
os.environ["OMP_WAIT_POLICY"] = (
    "passive"  # a sweep's workers take more, which would spin while another test has the core
)
# The processes that tests start elsewhere need the checkout too, where it is not installed.
PATHS = [Path(__file__).parents[1], Path(__file__).parent / "support/startup", os.environ.get("PYTHONPATH")]
os.environ["PYTHONPATH"] = os.pathsep.join(map(str, filter(None, PATHS)))
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each of them would compile the package anew
os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if os.uname().sysname == "Darwin" else "lo"


def pytest_addoption(parser):
    parser.addoption("--device", choices=["cpu", "cuda"], default="cpu", help="Where the tests in tests/device run.")


def pytest_configure(config):
    if config.getoption("device") == "cpu":  # so that a machine with a GPU runs the same tests as any other
        os.environ["CUDA_VISIBLE_DEVICES"] = ""
    elif not torch.cuda.is_available():
        raise pytest.UsageError(f"These tests need a GPU, and torch {torch.__version__} finds none that it can use.")


def skipped_if_it_lacks_a_package(report):
    said = f"{report.longrepr} {report.capstderr}" if report.failed and MISSING else ""
    names = "|".join(MISSING)
    if found := re.search(rf"(?:No module named '|requires `|`pip install )({names})\b", said):
        report.outcome, report.longrepr = "skipped", (report.nodeid, 0, f"{found[1]} is not installed")
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report():
    return skipped_if_it_lacks_a_package((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return skipped_if_it_lacks_a_package((yield))


@pytest.fixture
def device(request):
    return request.config.getoption("device")


@pytest.fixture(autouse=True)
def isolated(monkeypatch, tmp_path_factory):
    for name in [name for name in os.environ if name.startswith(("SLURM_", "PL_"))]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp() / "cache"))
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def documents():
    """Made-up sentences with enough pattern to learn from."""
    rng = random.Random(0)
    words = ["".join(rng.choices("abcdefghé", k=rng.randint(2, 7))) for _ in range(40)]
    return [" ".join(rng.choices(words, k=rng.randint(20, 60))) + "." for _ in range(300)]


@pytest.fixture(scope="session")
def corpus(documents, tmp_path_factory):
    folder = tmp_path_factory.mktemp("corpus")
    (folder / "text.csv").write_text("text\n" + "\n".join(documents), encoding="utf-8")
    prepare(str(folder / "text.csv"), folder / "shards", tokenizer="bytes", val_fraction=0.1, shard_tokens=20_000)
    return folder / "shards"


@pytest.fixture(scope="session")
def hub():
    """For tests that download a tokenizer."""
    from huggingface_hub import hf_hub_download

    try:
        hf_hub_download("openai-community/gpt2", "vocab.json")
    except Exception as error:
        pytest.skip(f"The Hugging Face Hub cannot be reached: {error}")
