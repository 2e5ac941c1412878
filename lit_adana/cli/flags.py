"""The flags of `fit`, `validate` and `plan`, through LightningCLI's parser."""

from jsonargparse import Namespace

from lit_adana.training.config import MAPPINGS, as_yaml, settings_in
from lit_adana.training.schema import parser_of

_INNER_DOT = "→"  # two levels inside a mapping, jsonargparse would keep a flag's value as text and drop its neighbours


def parse_flags(command: str, arguments: list[str]) -> Namespace:
    """For `RunConfig.of`."""
    parsed = parser_of(command).parse_args([_with_dots_hidden(each) for each in _with_configs_read(arguments)])
    for key in MAPPINGS:
        parsed[key] = {str(name).replace(_INNER_DOT, "."): value for name, value in (parsed[key] or {}).items()}
    return parsed


def _with_configs_read(arguments: list[str]) -> list[str]:
    """Replace each config's name by its settings, so that our reader finds and decodes the file."""
    result: list[str] = []
    for argument in arguments:
        if argument.startswith("--config="):
            result.append("--config")
            argument = argument.removeprefix("--config=")
        if result[-1:] in (["--config"], ["-c"]) and not argument.startswith("{"):
            argument = as_yaml(settings_in(argument), default_flow_style=True, width=1 << 30)
        result.append(argument.strip("\n"))
    return result


def _with_dots_hidden(argument: str) -> str:
    name, equals, value = argument.partition("=")
    for prefix in (f"--{key}." for key in MAPPINGS):
        if name.startswith(prefix):
            return prefix + name.removeprefix(prefix).replace(".", _INNER_DOT) + equals + value
    return argument
