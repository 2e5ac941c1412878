"""What a file's name says: its format, whether it only describes a data set, and its split."""

import re
from pathlib import PurePath

from lit_adana.data.preparing import compression

COLUMNAR = {".parquet": "Parquet", ".pq": "Parquet", ".arrow": "Arrow", ".feather": "Arrow", ".ipc": "Arrow"}
TABLES = (*COLUMNAR, ".json", ".jsonl", ".ndjson", ".csv", ".tsv")

DESCRIPTION = re.compile(
    r"(readme|licen[sc]e|copying|citation|changelog|notice|dataset_?card)([._-][a-z]{2})?(\.(md|txt|rst|cff|html))?"
)
METADATA = re.compile(
    r"(dataset_(infos?|dict)|state|meta(data)?|manifest|stat(istic)?s|config|index|croissant|features|schema)\.json"
    r"|metadata\.(jsonl|csv|ya?ml)|_success|_(common_)?metadata|\w*(md5|sha\d*|check)sums?(\.\w+)?|.*\.(md5|sha\d+|crc|lock)"
    r"|cache-[0-9a-f]+\w*\.arrow"
)
SPLITS = {"train": "train", "training": "train", "test": "test"}
SPLITS |= dict.fromkeys(("val", "valid", "validation", "dev"), "val")

_WHOLE_SPLITS = (".txt", ".text", ".raw", ".tokens", ".tar", ".tgz", "")  # other formats in which a split is one file
_DEEPEST_SPLIT_FOLDER = 2


def format_of(path: PurePath) -> str:
    suffixes = [suffix for suffix in map(str.lower, path.suffixes) if suffix not in compression.SUFFIXES]
    return suffixes[-1] if suffixes else ""


def is_hidden(name: str) -> bool:
    return (name.startswith(".") and name != "..") or name in ("__MACOSX", "desktop.ini")


def evident_split(relative: PurePath) -> str | None:
    """As in test/0001.txt, c4-validation.00.json or wiki.test.raw, and not where a title merely has the word."""
    *folders, name = map(str.lower, relative.parts)
    candidates = folders[:_DEEPEST_SPLIT_FOLDER]
    if len(folders) <= _DEEPEST_SPLIT_FOLDER and format_of(relative) in TABLES:
        candidates += re.findall("[a-z]+", name)
    elif len(folders) <= _DEEPEST_SPLIT_FOLDER and format_of(relative) in _WHOLE_SPLITS:
        candidates += [re.sub(r"[\d_-]+(of[\d_-]+)?$", "", part) for part in name.split(".")]
    return next((word for word in candidates if word in SPLITS), None)
