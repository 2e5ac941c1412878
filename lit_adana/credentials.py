"""Recognising a password or an access token among arguments and settings, so that no file gets it."""

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

HIDDEN = "[secret]"

_NAME = re.compile(
    r"(.*[._-])?(token|secret|passw(or)?d|passphrase|(api|access|secret|private|auth|license)[_-]?key)", re.IGNORECASE
)
_OF_A_VOCABULARY = re.compile(
    r"(bos|eos|eo[dt]|pad|unk|sep|cls|mask|start|end|stop|special|image|prefix|per|max|min|first|last)[_-]token$",
    re.IGNORECASE,
)
_ASSIGNMENT = re.compile(r"""(?:(--?[\w.-]+)[ =]|([\w.-]+)["']?(?:=|: ?))(?=(?:"([^"]+)"|'([^']+)'|([^\s"',;&]+)))""")
_EVIDENT = re.compile(
    r"\b(hf_[A-Za-z0-9]{30,}|sk-[\w-]{20,}|gh[pousr]_\w{30,}|github_pat_\w{30,}|glpat-[\w-]{20,}|wandb_v1_\w{20,})"
    r"|\bBearer ([\w.~+/=-]{8,})|://[^/\s:@]*:([^/\s@]+)@"
)
_NO_SECRET = re.compile(r"(?i)true|false|none|null|\$.*|\{.*\}|--.*|.{0,3}")  # a switch, a variable, a field or a flag


def is_secret(name: str, value: Any) -> bool:
    is_named_so = _NAME.fullmatch(name.lstrip("-")) and not _OF_A_VOCABULARY.search(name)
    return bool(is_named_so) and isinstance(value, str) and not _NO_SECRET.fullmatch(value)


def secrets_in(value: Any) -> set[str]:
    """Of a text, a list of arguments or a mapping of settings, at any depth."""
    if isinstance(value, Mapping):
        named = {each for name, each in value.items() if is_secret(str(name), each)}
        return named.union(*map(secrets_in, value.values()))
    if isinstance(value, str):
        found = {next(filter(None, match)) for match in _EVIDENT.findall(value)}
        for flag, name, *forms in _ASSIGNMENT.findall(value):
            if is_secret(flag or name, given := "".join(forms)):
                found.add(given)
        return found
    if isinstance(value, Sequence):
        flags = [(str(flag), given) for flag, given in itertools.pairwise(value) if str(flag).startswith("-")]
        return {given for flag, given in flags if is_secret(flag, given)}.union(*map(secrets_in, value))
    return set()


def hidden(value: Any, secrets: Iterable[str]) -> Any:
    """With a mark in place of each secret, in a text or at any depth of a mapping or a list."""
    if isinstance(value, Mapping):
        return {name: hidden(each, secrets) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [hidden(each, secrets) for each in value]
    for secret in sorted(secrets, key=len, reverse=True) if isinstance(value, str) else ():
        value = value.replace(secret, HIDDEN)
    return value
