"""Writing small corpora, and reading back what became of them."""

import io
import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from lit_adana.data.loading.corpus import open_corpus


def as_parquet(texts, column="text"):
    """With FineWeb's columns."""
    others = dict.fromkeys(("id", "dump", "url", "date", "file_path", "language"), ["x"] * len(texts))
    table = {column: texts, **others, "language_score": [0.9] * len(texts), "token_count": [1] * len(texts)}
    pq.write_table(pa.table(table), sink := io.BytesIO(), row_group_size=50)
    return sink.getvalue()


def ids_of(folder, split):
    return np.concatenate([shard.ids() for shard in getattr(open_corpus(str(folder)), split)])


def texts_of(folder, split):
    pieces = "".join(map(chr, ids_of(folder, split))).split(chr(256))
    return [piece.encode("latin-1").decode() for piece in pieces if piece]


def write_shard(path, ids, header=True):
    head = np.array([20240520, 1, len(ids)] + [0] * 253, "<i4").tobytes()
    path.write_bytes(head * header + np.array(ids, "<u2").tobytes())


def written(path, texts):
    path.parent.mkdir(exist_ok=True)
    path.write_text("".join(json.dumps({"text": text}) + "\n" for text in texts))
    return str(path)


def texts_in(folder, split):
    ids = np.concatenate([shard.ids() for shard in getattr(open_corpus(str(folder)), split)])
    return [bytes(part[part < 256].tolist()) for part in np.split(ids, np.flatnonzero(ids == 256) + 1) if len(part)]
