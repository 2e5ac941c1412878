"""The `generate` and `export` commands."""

import sys
from argparse import ArgumentParser

from lit_adana.inference import export as exporting
from lit_adana.inference import generate as generating


def _parser(command: str, description: str) -> ArgumentParser:
    parser = ArgumentParser(f"python -m lit_adana {command}", description=description)
    parser.add_argument("run", help="A run folder, or one of its checkpoints.")
    parser.add_argument("--tokenizer", help="The run's tokenizer, for a run that does not record it.")
    parser.add_argument("--trust_remote_code", action="store_true", help="Run the code that the run names.")
    return parser


def generate(arguments: list[str]) -> int:
    parser = _parser("generate", "Print text sampled from a trained model.")
    parser.add_argument("--prompt", default="", help="The text to go on from. Without one, a new document is begun.")
    parser.add_argument("--max_new_tokens", type=int, default=200, help="The most tokens to add.")
    parser.add_argument("--temperature", type=float, default=0.8, help="0 always takes the likeliest token.")
    parser.add_argument("--seed", type=int, default=0, help="The same seed gives the same text.")
    text = generating.generate(**vars(parser.parse_args(arguments)))
    if sys.stdout.isatty():  # a model of bytes can spell the terminal's own commands
        text = "".join(character if character.isprintable() or character in "\n\t" else "\ufffd" for character in text)
    print(text)
    return 0


def export(arguments: list[str]) -> int:
    parser = _parser("export", "Write a folder that transformers loads.")
    parser.add_argument("--out", required=True, help="The folder to write. It must not exist yet, or be empty.")
    options = parser.parse_args(arguments)
    exporting.export(**vars(options))
    print(f"Wrote {options.out}. Load it with transformers.AutoModelForCausalLM and AutoTokenizer.")
    return 0
