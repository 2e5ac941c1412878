"""Rows of a table that hold token ids already, as `Dataset.map(tokenizer)` leaves them."""

import itertools
import json
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from lit_adana.errors import InputError

IDS, MASK = "input_ids", "attention_mask"
_ROWS_JUDGED = 32


def ids_in(value: Any, mask: Any, where: str) -> np.ndarray:
    """Without the padding that `mask` marks."""
    try:
        ids, real = (np.asarray(json.loads(each) if isinstance(each, str) else each) for each in (value, mask))
    except ValueError:
        ids = real = np.asarray(None)
    if ids.ndim != 1 or (ids.size and ids.dtype.kind not in "iu"):
        raise InputError(
            f"{where}: found {str(value)[:40]!r} in place of text or a list of token ids. Is --column right?"
        )
    if mask is not None and real.shape != ids.shape:
        raise InputError(f"{where}: {MASK} is not as long as the token ids.")
    return (ids if mask is None else ids[real != 0]).astype(np.int64)


def with_packing_noted(pieces: Iterable[Any]) -> Iterator[Any]:
    """Rows of one length were cut from a stream that has its ends of text already, and get no more."""
    pieces = iter(pieces)
    head = list(itertools.islice(pieces, 1))
    head += itertools.islice(pieces, _ROWS_JUDGED) if head and head[0].ids is not None else []
    is_packed = len(head) > 1 and len({-1 if piece.ids is None else len(piece.ids) for piece in head}) == 1
    for piece in itertools.chain(head, pieces):
        yield piece._replace(is_packed=True) if is_packed else piece


def ended(piece: Any, vocab_size: int, end_of_text: int) -> np.ndarray:
    """The row's ids, with an end of text unless it has one at either end."""
    if len(outside := piece.ids[(piece.ids < 0) | (piece.ids >= vocab_size)]):
        raise InputError(
            f"{piece.where}: the token id {outside[0]} is outside the vocabulary of {vocab_size}. "
            "Pass the tokenizer that made these ids as --tokenizer."
        )
    has_end = piece.is_packed or not len(piece.ids) or end_of_text in (piece.ids[0], piece.ids[-1])
    return piece.ids if has_end else np.append(piece.ids, end_of_text)
