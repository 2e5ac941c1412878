"""Naming the files that a corpus leaves out, however many they are."""

from collections import Counter
from collections.abc import Collection
from pathlib import Path

_ONE_BY_ONE = 100


def named(files: Collection[Path]) -> str:
    if len(files) <= _ONE_BY_ONE:
        return ", ".join(map(str, sorted(files)))
    kinds = Counter(file.parent / f"*{file.suffix}" for file in files)
    return ", ".join(f"{pattern} ({count:,} of them)" for pattern, count in sorted(kinds.items()))
