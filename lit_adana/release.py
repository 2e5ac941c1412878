"""Which code made a result."""

import functools
import json
import subprocess
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, distribution
from pathlib import Path

import lit_adana


@functools.cache
def commit() -> str | None:
    """Of the checkout, with "-dirty" if it was edited, or the one that pip installed from. A wheel has none."""
    root = Path(lit_adana.__file__).parent.parent
    with suppress(OSError, subprocess.SubprocessError, PackageNotFoundError, KeyError):
        if (root / ".git").exists():
            describe = ["git", "--no-optional-locks", "describe", "--always", "--dirty", "--exclude=*", "--abbrev=12"]
            return subprocess.run(describe, cwd=root, capture_output=True, text=True, check=True).stdout.strip()
        return json.loads(distribution("lit_adana").read_text("direct_url.json") or "{}")["vcs_info"]["commit_id"][:12]
    return None


def described() -> str:
    return f"lit_adana {lit_adana.__version__}" + (f" (commit {commit()})" if commit() else "")
