"""The one place that turns users' bytes into text, however their editor saved it."""

import codecs
import io
import json
import re
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, SafeConstructor
from ruamel.yaml.error import MarkedYAMLError, YAMLError

from lit_adana.errors import InputError

HEAD_BYTES = 1 << 16

_CONFIG_LIMIT = 1 << 20
_CONTROL, _MOST_CONTROL = re.compile("[\x00-\x06\x0e-\x19]"), 0.02  # a fixed-width export leaves a few in a text
_BINARY_SIGNATURES = (b"%PDF-", b"\x89PNG", b"\xff\xd8\xff", b"PK\x03\x04")
_RESPELLED = re.compile(r"0\d+|0x[0-9a-fA-F]+|\d+\.\d*0")  # numbers that Python would print otherwise


def check_encoding(encoding: str | None) -> None:
    try:
        "".encode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"Unknown --encoding {encoding!r}. Use a name such as cp1252 or shift_jis.") from None


def detect_encoding(head: bytes, code_page: str | None = None) -> str | None:
    """The encoding of a file that starts with `head`, or None if the file is not text.

    `code_page` is for the files that are not evidently Unicode, since one folder may hold both kinds.
    """
    encoding: str = json.detect_encoding(head)
    text = codecs.getincrementaldecoder(encoding)("replace").decode(head)
    has_faults = "\ufffd" in text and "\ufffd".encode() not in head
    if code_page and encoding == "utf-8" and (head.isascii() or has_faults):
        encoding, text = code_page, head.decode(code_page, "replace")
        has_faults = has_faults and "\0" in text
    is_binary = (has_faults and b"\0" in head) or len(_CONTROL.findall(text)) > _MOST_CONTROL * len(text)
    return None if is_binary or head.startswith(_BINARY_SIGNATURES) else encoding


def undecodable(path: Path, encoding: str, remedy: str = "") -> InputError:
    remedy = remedy or "Name its code page with --encoding (cp1252 for Western Windows), or save it as UTF-8."
    return InputError(f"{path} is not valid {encoding.removesuffix('-sig').upper()}. {remedy}")


def read_text(path: Path, limit: int, code_page: str | None = None, remedy: str = "") -> str:
    """A whole file of at most `limit` bytes, with its line ends as \\n."""
    if not path.exists() or path.is_dir():
        raise InputError(f"There is no file {path}.")
    with path.open("rb") as file:
        raw = file.read(limit + 1)
    if len(raw) > limit:
        raise InputError(f"{path} is larger than the limit of {limit >> 20} MiB for this kind of file.")
    encoding = detect_encoding(raw, code_page)
    if encoding is None:
        raise InputError(f"{path} is not a text file.")
    try:
        return io.TextIOWrapper(io.BytesIO(raw), encoding).read()
    except UnicodeError:
        raise undecodable(path, encoding, remedy) from None


class _Values(SafeConstructor):
    def construct_yaml_str(self, node: Any) -> Any:
        """`inf`, as Python writes it, is a number."""
        is_infinite = node.value.removeprefix("-") == "inf" and not node.style
        return float(node.value) if is_infinite else super().construct_yaml_str(node)


class _AsWritten(_Values):
    def construct_object(self, node: Any, deep: bool = False) -> Any:
        is_respelled = isinstance(node.value, str) and _RESPELLED.fullmatch(node.value)
        return node.value if is_respelled else super().construct_object(node, deep)


_Values.add_constructor("tag:yaml.org,2002:str", _Values.construct_yaml_str)
_Values.add_constructor("tag:yaml.org,2002:timestamp", _Values.construct_yaml_str)  # a date stays text, as in a flag


def read_config(path: Path, *, as_written: bool = False) -> dict[str, Any]:
    """A YAML 1.2 or JSON file that holds a mapping. With `as_written`, values such as 3.10 and 010 stay text."""
    text = read_text(path, _CONFIG_LIMIT, remedy="Save it as UTF-8.")
    if not text.strip():
        raise InputError(f"{path} is empty, as a failed copy leaves a file. Restore it, or leave it out.")
    yaml = YAML(typ="safe", pure=True)
    yaml.Constructor = _AsWritten if as_written else _Values
    # Editors indent with tabs, and a no-break space from a web page would be part of a key.
    spaced = re.sub(r"(?m)^[ \t]+", lambda indent: indent[0].expandtabs(), text.replace("\xa0", " "))
    try:
        content = yaml.load(spaced)
    except MarkedYAMLError as error:
        cause = str(error.problem).partition(" with value")[0]
        remedy = "Write spaces in place of tabs." if "\t" in text else "Correct the YAML there."
        raise InputError(f"{path}, line {error.problem_mark.line + 1}: {cause}. {remedy}") from None
    except YAMLError as error:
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
