"""The `optimizers` command."""

from argparse import ArgumentParser

from lit_adana.optim import optimizer_names
from lit_adana.optim.catalog import REMARKS
from lit_adana.optim.diagnostics.inspection import state_bytes
from lit_adana.optim.registry import default_options

_SIDE = 1024  # SOAP keeps more for a matrix that is not square


def run(arguments: list[str]) -> int:
    ArgumentParser("python -m lit_adana optimizers", description="List the optimizers.").parse_args(arguments)
    print(f"{'name':<19}{'state bytes a parameter':<27}options")
    for name in optimizer_names():
        try:
            options = " ".join(f"{key}={value}" for key, value in default_options(name).items() if value is not None)
            states = [state_bytes(name, [(role, (_SIDE, _SIDE))], total_steps=1000) for role in ("mlp", "embedding")]
            blocks, rest = (sum(state[:2]) / _SIDE**2 for state in states)
        except Exception as error:  # one broken plugin must not hide the rest
            print(f"{name:<18} cannot be built: {error}")
            continue
        state = f"{blocks:g}" if blocks == rest else f"{blocks:g} in blocks, {rest:g} elsewhere"
        print(f"{name:<18} {state:<26} {options}" + (f"  [{REMARKS[name]}]" if name in REMARKS else ""))
    return 0
