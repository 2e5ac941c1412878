"""The columns of a results table, and one row's text to its values."""

import math
import re
import unicodedata
from collections.abc import Mapping
from typing import Any

from lit_adana.analysis.compute import FLOPS_PER_PFH, petaflop_hours
from lit_adana.analysis.runs import CONTEXT, OPTIONS, SIZE, UNLABELLED_UNLESS_SWEPT
from lit_adana.analysis.selection import Record
from lit_adana.errors import InputError
from lit_adana.tables import unescape_cell

_AMOUNTS = (*SIZE, "params")  # these may be fractional, as when they were read off a plot
_COUNTS = (*_AMOUNTS, "heads", "head_dim", "vocab_size", "seq_len", "batch_size", "steps", "width", "layers")
_OFTEN_THOUSANDS = (*_AMOUNTS, "tokens_per_param")
_NAMES = ("run", "hardware", "maximized")  # words that keep their letter case
MADE_WITH = "made_with"  # the fingerprints of a command's patterns and data
_OF_A_SWEEP = ("stage", "tuned", "tunable", "varied", MADE_WITH)
_WORDS = (*_NAMES, *_OF_A_SWEEP, "optimizer", "ladder", "status", "decay", "convention", "schedule", "seed")
_FLAGS = ("tied_embeddings", "diverged", "counted_flops")
_COSTS = ("pfh", "flops", "hours")
KNOWN = {"val_loss", "lr", "step", "passes", *_COUNTS, *_WORDS, *_FLAGS, *_COSTS, *OPTIONS, *CONTEXT}
PREFIXES = ("optimizer_args.", "model.", "data.", "trainer.")
_SYNONYMS = {"optimiser": "optimizer", "learning_rate": "lr", "validation_loss": "val_loss", "state": "status"}
# These stand in only for a column that the table lacks.
_FALLBACKS = {"_step": "step", "global_step": "step", "trainer_global_step": "step", "parameters": "params"}
_FALLBACKS |= {"tie_word_embeddings": "tied_embeddings", "tied": "tied_embeddings", "failed": "diverged"}
_FALLBACKS |= {"run_id": "run", "run_name": "run"}

_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "#num!", "null", "none", "-", "–", "—", "diverged", "failed"}
_MULTIPLES = {"k": 1e3, "m": 1e6, "b": 1e9, "g": 1e9, "t": 1e12}
_TRUE, _FALSE = ("true", "yes", "y", "1", "1.0"), ("false", "no", "n", "0", "0.0")
FINISHED = re.compile(r"finish(ed)?|complete[d]?|succe(ss|ssful|eded)|done|ok|converged|passed")
_FAILED = re.compile(r"fail|diverg|^nan$|^inf$|error|explod|unstable")
UNFINISHED = re.compile(
    r"crash|interrupt|running|kill|pre-?empt|cancel|abort|stop|time[d _-]*out|oom|memory|pending|queued|prun"
    r"|incomplete|unfinished|no loss"
)


def plain(name: str) -> str:
    return re.sub(r"[\s/_-]+", "_", unescape_cell(name.strip()).casefold())


def is_known(name: str) -> bool:
    return name in KNOWN or name.startswith(PREFIXES)


def check_known(flag: str, name: str) -> None:
    if not is_known(name):
        raise InputError(f"{flag}: {name!r} is not one of {', '.join(sorted(KNOWN))}, or optimizer_args.NAME.")


def column_names(header: list[str], renamed: Mapping[str, str]) -> list[str]:
    """Our name for each column. A mapped column displaces the one that already has that name."""
    theirs = [plain(cell) for cell in header]
    own = [_SYNONYMS.get(name, name) for name in theirs]
    names = [renamed.get(t, "" if o in renamed.values() else o) for t, o in zip(theirs, own, strict=True)]
    for index, name in enumerate(names):
        if name in _FALLBACKS and _FALLBACKS[name] not in names:
            names[index] = _FALLBACKS[name]
    return names


def parse_value(name: str, cell: str) -> Any:
    text = unescape_cell(cell.strip())
    if name == "optimizer":
        return unicodedata.normalize("NFC", text)
    if name == "status":  # "failed" is a state here, and not a missing value
        return text.casefold() if text.casefold() not in ("", "-", "n/a", "na", "none", "null") else math.nan
    if text.casefold() in _MISSING:
        return math.nan
    if name in _WORDS:
        return re.sub(r"^(\d+)[.,]0+$", r"\1", text if name in _NAMES else text.casefold())
    if name in _FLAGS:
        if text.casefold() not in _TRUE + _FALSE:
            raise InputError(f"{name} is {text!r}, and must be true or false.")
        return text.casefold() in _TRUE
    return _number(name, text)


def _number(name: str, text: str) -> Any:
    compact = re.sub(r"[\s'’_]", "", text).replace("−", "-")
    is_count = name in _COUNTS or name in ("step", "flops")
    if is_count and (grouped := re.fullmatch(r"[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?", compact)):
        if re.fullmatch(r"\d+[.,]000", compact) and name != "step":
            raise InputError(f"{name} is {text!r}, which may or may not be thousands. Write it without a separator.")
        compact = re.sub(r"\D", "", compact.removesuffix(grouped[3] or "")) + (grouped[3] or "")
    if name in _OFTEN_THOUSANDS:
        compact = _without_thousands_commas(name, text, compact)
    multiples = _MULTIPLES if name in _AMOUNTS else {"%": 0.01} if name == "val_loss" else {}
    multiple = multiples.get(compact[-1:].lower())
    try:
        number = float((compact[:-1] if multiple else compact).replace(",", ".")) * (multiple or 1)
    except ValueError:
        if name.startswith(PREFIXES) or name in UNLABELLED_UNLESS_SWEPT:
            return text
        raise InputError(f"{name} is {text!r}, which is not a number. Write NaN for a failed run.") from None
    if name in _COUNTS and name not in _AMOUNTS and not number.is_integer():
        raise InputError(f"{name} is {text!r}, which is not a whole number.")
    return int(number) if name in _COUNTS and number.is_integer() else number


def _without_thousands_commas(name: str, text: str, compact: str) -> str:
    """For an amount such as 1,100M, which may also be a fraction. Nobody writes one with two zeros at its end."""
    found = re.fullmatch(r"([1-9]\d{0,2})((?:,\d{3})+)(\.\d+)?([A-Za-z]?)", compact)
    if not found:
        return compact
    if len(found[2]) == len(",000") and not found[3] and not found[2].endswith("00"):
        raise InputError(f"{name} is {text!r}, where the comma may mark thousands or a fraction. Write it without one.")
    return compact.replace(",", "")


def completed(run: Record) -> Record:
    """A run's values, checked, with its sizes and its own compute filled in."""
    given = {name: value for name, value in run.items() if value == value}
    if not given.get("optimizer"):
        raise InputError("the optimizer is empty. Fill it in on every row.")
    failed = _FAILED.search(given.get("status", "")) or given.pop("diverged", False)
    given["val_loss"] = math.nan if failed or math.isinf(given.get("val_loss", math.inf)) else given["val_loss"]
    for name in ("val_loss", "lr", *_COUNTS):
        if given.get(name, 1) <= 0 or math.isinf(given.get(name, 1)):
            hint = " For a score that should rise, pass --maximize." if name == "val_loss" else ""
            raise InputError(f"{name} must be a positive number, not {given[name]}.{hint}")
    costs = {name: value for name in _COSTS if 0 < (value := given.pop(name, 0)) < math.inf}
    if "pfh" in costs or "flops" in costs:
        given["given_pfh"] = costs.get("pfh") or costs["flops"] / FLOPS_PER_PFH
    if "hours" in costs:
        given["hours"] = costs["hours"]
    return {name: math.nan for name in run if name not in (*_COSTS, "diverged", "params")} | _with_sizes(given)


def _with_sizes(run: Record) -> Record:
    """`ladder` and `heads` imply the paper's recipe for whatever is not given."""
    counts, one_count = SIZE[:2], run.pop("params", None)
    from_ladder = "ladder" in run and "heads" in run and not one_count and not all(name in run for name in SIZE)
    if from_ladder:
        from lit_adana.models.ladders import GPT2_ROWS, architecture  # which loads torch, and few tables need it

        rows = run.get("vocab_size", GPT2_ROWS)
        shape = architecture(run["ladder"], run["heads"], head_dim=run.get("head_dim"), vocab_size=rows)
        run = {name: getattr(shape, name) for name in (*counts, "width", "layers")} | run
    one_count = one_count or run.get("total_params") or run.get("non_embedding_params")
    run = dict.fromkeys(counts, one_count) | run if one_count else run
    if one_count and run["total_params"] < run["non_embedding_params"]:
        raise InputError("total_params is below non_embedding_params. Are the two columns swapped?")
    if one_count and "width" in run and "vocab_size" in run and "tied_embeddings" not in run:
        tables = (run["total_params"] - run["non_embedding_params"]) / (run["width"] * run["vocab_size"])
        run |= {"tied_embeddings": True} if 0.9 < tables < 1.3 else {}
    if one_count and "tokens" not in run and (tokens := _implied_tokens(run, from_ladder)):
        run["tokens"] = round(tokens)
    if not all(name in run for name in SIZE):
        raise InputError(f"{_what_is_lacking(run)}. Map your columns with --columns, or give a constant with --assume.")
    return run


def _what_is_lacking(run: Record) -> str:
    if "total_params" not in run:
        return "a run needs ladder and heads, or its size: params, or non_embedding_params and total_params"
    if run.keys() & {"steps", "step"}:
        lacking = " and ".join(name for name in ("batch_size", "seq_len") if name not in run)
        return f"this run has steps but no {lacking}, so its tokens cannot be counted as the other runs' are"
    return "a run needs its budget: tokens, flops, pfh, epochs or steps"


def _implied_tokens(run: Record, papers_recipe: bool) -> float | None:
    batch = ({"batch_size": 32, "seq_len": 2048} if papers_recipe else {}) | run
    if (steps := run.get("steps") or run.get("step")) and "batch_size" in batch and "seq_len" in batch:
        return steps * batch["batch_size"] * batch["seq_len"]
    blocks, total = run["non_embedding_params"], run["total_params"]
    if "given_pfh" in run and "tokens_per_param" not in run:
        return run["given_pfh"] / petaflop_hours(blocks, total + (total - blocks) * run.get("tied_embeddings", 0), 1)
    return run.get("tokens_per_param", 20 * papers_recipe) * total
