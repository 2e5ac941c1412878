"""A Hugging Face data set, streamed from one revision, through the Hub's passing faults."""

import itertools
import re
import sys
import time
import warnings
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lit_adana.data.preparing.readers import Piece, document_of, wanted_columns
from lit_adana.data.preparing.token_rows import with_packing_noted
from lit_adana.errors import InputError, import_for
from lit_adana.migrations.corpora import current_hub_position

_ROWS_AT_ONCE = 1000
_WAITS, _LONGEST_WAIT = (1, 2, 4, 8, 15, 30), 60  # seconds
_PATIENCE = 15 * 60  # this long without a single document ends the command
_LIBRARYS_RETRIES = ("STREAMING_READ_MAX_RETRIES", "STREAMING_OPEN_MAX_RETRIES")
_PASSING_STATUS = (408, 425, 429, *range(500, 600))
_CHECK_THE_NAME = "If it is a local path, check its spelling; otherwise check the name, --subset and the network."
_NETWORK_FAULT = re.compile("Timeout|Connect|Protocol|IncompleteRead|ChunkedEncoding|ReadError|Payload|Disconnected")


class Hub:
    def __init__(self, name: str, subset: str | None, split: str, column: str, revision: str | None) -> None:
        self._name, self._subset, self._split, self._column, self._wanted = name, subset, split, column, revision
        self.identity: dict[str, Any] = {"name": name, "subset": subset, "split": split, "column": column}
        self.identity |= {"revision": revision} if revision else {}
        self._at: dict[str, Any] = {"revision": None, "shard": 0, "row": 0}

    @property
    def facts(self) -> dict[str, Any]:
        return {"binary_files": 0, "revision": self._at["revision"]}

    def position(self) -> Any:
        return dict(self._at)

    def pieces(self, position: Any) -> Generator[Piece, None, None]:
        if position:
            self._at = current_hub_position(position)
        waits, waited = iter(_WAITS), 0
        self._last_document_at = time.monotonic()
        while True:
            before = self._at["shard"], self._at["row"]
            try:
                with _without_the_librarys_retries():
                    yield from self._stream()
                return
            except InputError:
                raise
            except Exception as error:  # HTTP, file-system and Arrow faults share no base class
                reached = self._at["shard"], self._at["row"]
                if reached != before:
                    waits, waited = iter(_WAITS), 0
                wait = next(waits, _LONGEST_WAIT)
                is_too_late = max(time.monotonic() - self._last_document_at, waited) + wait > _PATIENCE
                has_answered = bool(self._at["revision"] or any(reached))
                cause = str(error).strip().partition("\n")[0]
                if not _will_pass(error, has_answered) or is_too_late:
                    remedy = "Run the same command again to go on from here." if any(reached) else _CHECK_THE_NAME
                    message = f"The Hugging Face data set {self._name} could not be read: {cause} {remedy}"
                    raise InputError(message) from error
                print(f"The Hub failed ({cause}). Trying again in {wait} s.", file=sys.stderr)
                time.sleep(wait)
                waited += wait

    def _stream(self) -> Iterator[Piece]:
        datasets, at = import_for("A data set on the Hugging Face Hub", "datasets"), self._at
        if not (at["revision"] or at["shard"] or at["row"]):
            at["revision"] = self._commit()
        pinned = {"revision": at["revision"] or self._wanted} if at["revision"] or self._wanted else {}
        stream = datasets.load_dataset(self._name, self._subset, split=self._split, streaming=True, **pinned)
        if "stream" in at:
            stream.load_state_dict(at["stream"])
            yield from self._after_position(iter(stream))
            return
        # A file at a time, so that after a fault only that one is read again.
        while at["shard"] < stream.num_shards:
            batches = stream.shard(stream.num_shards, at["shard"]).iter(_ROWS_AT_ONCE)
            yield from self._after_position(itertools.chain.from_iterable(map(self._records, batches)))
            at.update(shard=at["shard"] + 1, row=0)

    def _records(self, batch: dict[str, list[Any]]) -> Iterator[dict[str, Any]]:
        names = wanted_columns(batch, self._column, self._name)
        return (dict(zip(names, row, strict=True)) for row in zip(*(batch[name] for name in names), strict=True))

    def _after_position(self, records: Iterator[Any]) -> Iterator[Piece]:
        left = itertools.islice(records, self._at["row"], None)
        for piece in with_packing_noted(document_of(record, self._column, self._name) for record in left):
            self._at["row"] += 1
            yield piece
            self._last_document_at = time.monotonic()

    def _commit(self) -> str | None:
        """The commit that the wanted revision, or else the main branch, stands for now."""
        from huggingface_hub import HfApi

        if Path(self._name).exists():
            return None
        try:
            return HfApi().dataset_info(self._name, revision=self._wanted, timeout=60).sha
        except Exception as error:  # loading it gives the better message, or finds it in the cache
            if _will_pass(error, has_answered=False):
                raise
            warnings.warn(f"The revision of {self._name} could not be pinned ({type(error).__name__}).", stacklevel=2)
            return None


@contextmanager
def _without_the_librarys_retries() -> Iterator[None]:
    """Each of our tries would hold twenty of its own, of minutes each, and overrun the deadline."""
    config = import_for("A data set on the Hugging Face Hub", "datasets").config
    before = {name: getattr(config, name) for name in _LIBRARYS_RETRIES if hasattr(config, name)}
    vars(config).update(dict.fromkeys(before, 1))
    try:
        yield
    finally:
        vars(config).update(before)


def _will_pass(error: BaseException | None, has_answered: bool) -> bool:
    """A busy server will recover. A network that has never worked will not."""
    seen = []
    while error is not None and error not in seen:
        seen.append(error)
        if status := getattr(getattr(error, "response", None), "status_code", None) or getattr(error, "status", None):
            return status in _PASSING_STATUS
        error = error.__cause__ or error.__context__
    return has_answered and any(_NETWORK_FAULT.search(type(error).__name__) for error in seen)
