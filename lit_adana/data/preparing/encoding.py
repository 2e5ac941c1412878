"""Tokenizing a source on all cores, in order, with a bounded amount in flight."""

import itertools
import zlib
from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np

from lit_adana.data.preparing.hf_tokenizers import USUAL_ENDS
from lit_adana.data.preparing.readers import Piece
from lit_adana.data.preparing.sources import Source
from lit_adana.data.preparing.token_rows import ended
from lit_adana.data.preparing.tokenizers import Tokenizer
from lit_adana.data.shards import id_dtype
from lit_adana.errors import InputError
from lit_adana.machine import cores

_BATCH_CHARACTERS = 1 << 19
_BATCH_PIECES = 4096


class Encoded(NamedTuple):
    ids: np.ndarray  # none for an empty document
    last: bool
    draw: float  # in [0, 1) and decided by the text alone, so that copies fall in the same split
    split: str | None  # which overrules the draw
    text_bytes: int
    marker: str | None = None  # of the end of a text, which the tokenizer has spelt out


def encoded_batches(
    source: Source, position: Any, tokenizer: Tokenizer, skip: dict[str, Any]
) -> Generator[tuple[list[Encoded], Any], None, None]:
    """Batches of documents, each with the source's position after it. `skip` counts what to pass over first."""
    pending: deque[tuple[Future[list[Encoded]], Any]] = deque()
    # Threads are enough: both libraries release the interpreter's lock.
    with ThreadPoolExecutor(cores()) as pool, closing(source.pieces(position)) as pieces:
        batches, failure = _batched(_after(pieces, skip)), None
        while True:
            try:
                batch = next(batches, None)
            except InputError as error:  # what was read before the fault is still worth keeping
                batch, failure = None, error
            if batch is None:
                break
            pending.append((pool.submit(_encode, batch, tokenizer), source.position()))
            if len(pending) > 2 * cores():
                future, after = pending.popleft()
                yield future.result(), after
        for future, after in pending:
            yield future.result(), after
        if failure:
            raise failure


def _after(pieces: Iterator[Piece], skip: dict[str, Any]) -> Iterator[Piece]:
    deque(itertools.islice((piece for piece in pieces if piece.last), skip.get("documents", 0)), maxlen=0)
    yield from itertools.islice(pieces, skip.get("pieces", 0), None)


def _batched(pieces: Iterator[Piece]) -> Iterator[list[Piece]]:
    batch, size = [], 0
    for piece in pieces:
        batch.append(piece)
        size += len(piece.text if piece.ids is None else piece.ids)
        if size >= _BATCH_CHARACTERS or len(batch) >= _BATCH_PIECES:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _encode(batch: list[Piece], tokenizer: Tokenizer) -> list[Encoded]:
    dtype = id_dtype(tokenizer.vocab_size)
    as_token = getattr(tokenizer.library, "token_to_id", lambda _: None)  # which only Hugging Face's have
    markers = [marker for marker in USUAL_ENDS if as_token(marker) is None]
    repaired, encoded = list(map(_with_bytes, batch)), []
    for (piece, raw), tokens in zip(repaired, tokenizer.encode_pieces([piece for piece, _ in repaired]), strict=True):
        if piece.ids is not None:
            ids = ended(piece, tokenizer.vocab_size, tokenizer.end_of_text).astype(dtype)
            encoded.append(Encoded(ids, True, zlib.crc32(ids.tobytes()) / 2**32, piece.split, 0))
            continue
        ids = np.full(len(tokens) + bool(piece.text and piece.last), tokenizer.end_of_text, dtype)
        ids[: len(tokens)] = tokens
        marker = next((marker for marker in markers if marker in piece.text), None)
        encoded.append(Encoded(ids, piece.last, zlib.crc32(raw) / 2**32, piece.split, len(raw) + piece.last, marker))
    return encoded


def _with_bytes(piece: Piece) -> tuple[Piece, bytes]:
    try:
        return piece, piece.text.encode()
    except UnicodeEncodeError:  # JSON can spell half of a surrogate pair
        text = piece.text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
        return piece._replace(text=text), text.encode()
