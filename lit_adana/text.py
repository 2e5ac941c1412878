"""The one place that turns users' bytes into text, however their editor saved it."""

import codecs
import json
import re
from pathlib import Path
from typing import Any

import yaml

from lit_adana.errors import InputError

HEAD_BYTES = 1 << 16
TABLE_LIMIT = 64 << 20

_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)
_BINARY_SIGNATURES = (b"%PDF-", b"\x89PNG", b"\xff\xd8\xff", b"PK\x03\x04", b"GIF87a", b"GIF89a")
_CONTROL = re.compile("[\x00-\x06\x0e-\x19\x1c-\x1f]")
_RESPELLED = re.compile(r"[Yy]es|YES|[Nn]o|NO|[Oo]n|ON|[Oo]ff|OFF|0\d+|0x[0-9a-fA-F]+|\d+\.\d*0")
_CONFIG_LIMIT = 1 << 20


def check_encoding(encoding: str | None) -> None:
    try:
        "".encode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"Unknown --encoding {encoding!r}. Use a name such as cp1252 or shift_jis.") from None


def detect_encoding(head: bytes, legacy: str | None = None) -> str | None:
    """The encoding of a file that starts with `head`, or None if the file is not text.

    A byte-order mark wins. `legacy` is for unmarked files that are not evidently UTF-8.
    """
    if head.startswith(_MARKS):
        return json.detect_encoding(head)
    if head.startswith(_BINARY_SIGNATURES):
        return None
    if legacy and codecs.lookup(legacy).name.startswith(("utf-16", "utf-32")) and _reads_as(head, legacy):
        return legacy
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > max(len(head) // 16, 10 * min(even, odd)):
        unmarked = "utf-16-be" if even > odd else "utf-16-le"
        return unmarked if _reads_as(head, unmarked) else None
    is_utf8 = _reads_as(head.translate(None, bytes(range(32))), "utf-8")
    # A stray NUL, as fixed-width exports leave, does not make text binary.
    if (b"\0" in head and not is_utf8) or len(_CONTROL.findall(head.decode("latin-1"))) > len(head) / 50:
        return None
    return legacy if legacy and (head.isascii() or not is_utf8) else "utf-8"


def _reads_as(head: bytes, encoding: str) -> bool:
    try:
        return not _CONTROL.search(codecs.getincrementaldecoder(encoding)().decode(head))
    except UnicodeError:
        return False


def undecodable(path: Path, encoding: str, remedy: str = "") -> InputError:
    remedy = remedy or "Name its code page with --encoding (cp1252 for Western Windows), or save it as UTF-8."
    return InputError(f"{path} is not valid {encoding.removesuffix('-sig').upper()}. {remedy}")


def read_text(path: Path, limit: int, legacy: str | None = None, remedy: str = "") -> str:
    """A whole file of at most `limit` bytes, with its line ends as \\n."""
    if not path.exists() or path.is_dir():
        raise InputError(f"There is no file {path}.")
    with path.open("rb") as file:
        raw = file.read(limit + 1)
    if len(raw) > limit:
        raise InputError(f"{path} is larger than the limit of {limit >> 20} MiB for this kind of file.")
    encoding = detect_encoding(raw, legacy)
    if encoding is None:
        raise InputError(f"{path} is not a text file.")
    try:
        text = raw.decode(encoding)
    except UnicodeError:
        raise undecodable(path, encoding, remedy) from None
    return re.sub("\r+\n|\r", "\n", text).lstrip("\ufeff").removesuffix("\x1a").replace("\0", "")


class _Loader(yaml.SafeLoader):
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:  # YAML would silently keep the last
                    raise yaml.MarkedYAMLError(problem=f"{key.value!r} is set twice", problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)

    def construct_decimal(self, node: Any) -> int:
        return int(node.value) if node.value.isdigit() else self.construct_yaml_int(node)

    def resolve(self, kind: Any, value: Any, implicit: Any) -> str:
        """Dates stay text, and so do times and ratios, which YAML 1.1 reads as numbers in base 60."""
        tag = super().resolve(kind, value, implicit)
        is_text = tag.endswith("timestamp") or (tag.endswith(("int", "float")) and ":" in value)
        return self.DEFAULT_SCALAR_TAG if is_text else tag


# YAML 1.1 reads 1e-3 as a string, and 010 as eight.
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float",
    re.compile(r"^[-+]?((\d+\.?\d*|\.\d+)[eE][-+]?\d+|inf)$"),
    list("-+.0123456789i"),
)
_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_decimal)


class _AsWritten(_Loader):
    def resolve(self, kind: Any, value: Any, implicit: Any) -> str:
        is_respelled = kind is yaml.ScalarNode and _RESPELLED.fullmatch(value)
        return self.DEFAULT_SCALAR_TAG if is_respelled else super().resolve(kind, value, implicit)


def parse_yaml(text: str) -> Any:
    return yaml.load(text, _Loader)


def read_config(path: Path, *, as_written: bool = False) -> dict[str, Any]:
    """A YAML or JSON file that holds a mapping. With `as_written`, values such as 3.10, 010 and no stay text."""
    text = read_text(path, _CONFIG_LIMIT, remedy="Save it as UTF-8.")
    if not text.strip():
        raise InputError(f"{path} is empty, as a failed copy leaves a file. Restore it, or leave it out.")
    mixed = re.search(r"(?m)^ *\t\s*\S", text) and re.search(r"(?m)^ +\S", text)
    # Editors indent with tabs, and text pasted from a web page brings no-break spaces.
    text = re.sub(r"(?m)[ \t]+$", "", text.replace("\xa0", " "))
    text = re.sub(r"(?m)^[ \t]+", lambda indent: indent[0].expandtabs(), text)
    text = re.sub(r":\t+", ": ", re.sub(r"\t+#", " #", text))
    try:
        content = yaml.load(text, _AsWritten if as_written else _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        remedy = "The file mixes tabs and spaces: indent with spaces alone." if mixed else "Correct the YAML there."
        raise InputError(f"{path}{line}: {error.problem}. {remedy}") from None
    except yaml.YAMLError as error:
        raise InputError(f"{path} is not valid YAML: {str(error).splitlines()[0]}") from None
    if not isinstance(content, dict | None):
        raise InputError(f"{path} must hold `key: value` settings, not a {type(content).__name__}.")
    return content or {}


def find_config(name: str, near: Path | None = None) -> Path:
    """The file `name`, looked for beside `near`, in the working folder, then among the packaged configs."""
    path = Path(name).expanduser()
    packaged = Path(__file__).parent / "configs"
    inside = Path(*path.parts[1:]) if path.parts[:1] == ("configs",) else path
    beside = [near.parent / path, near.parent / f"{path}.yaml"] if near else []
    for candidate in [*beside, path, packaged / inside, packaged / f"{inside}.yaml"]:
        if candidate.exists() and not candidate.is_dir() and candidate != near:
            return candidate
    names = ", ".join(sorted(file.stem for file in packaged.glob("*.yaml")))
    raise InputError(f"There is no config {name}. Give the path of a YAML file, or one of: {names}.")
