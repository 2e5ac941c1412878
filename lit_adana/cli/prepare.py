"""The `prepare` command."""

import gc

from jsonargparse import ArgumentParser

from lit_adana.data.prepare import prepare


def run(arguments: list[str]) -> int:
    parser = ArgumentParser(prog="python -m lit_adana prepare")
    parser.add_argument(
        "source",
        nargs="+",
        help="Files and folders (text, JSON, JSON Lines, CSV, Parquet, Arrow), a Hugging Face data set (owner/name), "
        "or a preset: fineweb, fineweb-10bt, python-stdlib, torch-source, python-packages.",
    )
    parser.add_argument("--out", required=True, help="The folder to write.")
    parser.add_function_arguments(prepare, skip={"source", "out", "append"})
    parser.add_argument(
        "--append", action="store_true", help="Add to the corpus in --out: new sources, or more tokens."
    )
    options = parser.parse_args(arguments).as_dict()
    manifest = prepare(**options)
    gc.collect()  # a Parquet stream that is still alive at exit hangs the interpreter
    print(
        f"{options['out']}: {manifest['train_tokens']:,} training and {manifest['val_tokens']:,} validation tokens "
        f"from {manifest['documents']:,} documents. Skipped {manifest['empty_documents']:,} empty documents "
        f"and {manifest['binary_files']:,} binary files."
    )
    return 0
