"""Batches for Lightning. One batch is a rank's whole share of one optimizer step."""

import signal
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from lit_adana.data.loading.corpus import Corpus, open_corpus
from lit_adana.data.loading.order import Sequences, cpu_micro_batch
from lit_adana.data.loading.prefetch import Prefetched
from lit_adana.errors import InputError, check_count
from lit_adana.models.loss import IGNORED


class _Steps(Dataset):
    def __init__(self, sequences: Sequences, batch_size: int, share: range, seed: int, offset: int) -> None:
        self.sequences, self.batch_size, self.share, self.seed, self.offset = sequences, batch_size, share, seed, offset

    def __getitem__(self, step: int) -> Tensor:
        first = self.offset + step * self.batch_size
        positions = range(first + self.share.start, first + self.share.stop)
        return torch.from_numpy(self.sequences.draw(positions, f"train/{self.seed}"))


class _Validation(Dataset):
    """Ranks get equally many equal batches, as FSDP needs. Rows past the end count for nothing."""

    def __init__(self, sequences: Sequences, count: int, rows: int, rank: int, world_size: int) -> None:
        self.sequences, self.count, self.rows = sequences, count, rows
        self.rank, self.world_size = rank, world_size

    def __len__(self) -> int:
        return -(-self.count // (self.rows * self.world_size))

    def __getitem__(self, index: int) -> Tensor:
        first = (index * self.world_size + self.rank) * self.rows
        real = self.sequences.draw(range(first, min(first + self.rows, self.count)), "val")
        batch = torch.full((self.rows, self.sequences.seq_len + 1), IGNORED)
        batch[: len(real)] = torch.from_numpy(real)
        return batch


def _ignore_stop_signals(_: int) -> None:
    """SLURM signals every process of a job, and the trainer needs its workers to finish the step."""
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, signal.SIG_IGN)


class TokenData(LightningDataModule):
    """Token shards, memory-mapped. A step's batch depends on the seed and the step alone.

    Args:
        path: A folder of shards, or a built-in corpus: python-stdlib or torch-source.
        seq_len: Tokens in a sequence.
        batch_size: Sequences in an optimizer step, over all devices.
        micro_batch_size: Sequences that a device takes at once. By default as many as fit in a GPU's memory,
            or on a CPU in 8,192 tokens.
        val_tokens: Validate on at most this many tokens. They are the same for every seed.
        num_workers: Loader processes for each device. They help only on slow storage.
        seed: Decides the order.
        id_bits: The width of the ids in files without a header, if it cannot be told: 8, 16, 32 or 64.
    """

    def __init__(
        self,
        path: str | None = None,
        seq_len: int = 2048,
        batch_size: int = 32,
        micro_batch_size: int | None = None,
        val_tokens: int = 4_194_304,
        num_workers: int = 0,
        seed: int = 0,
        id_bits: int | None = None,
    ) -> None:
        super().__init__()
        for name, value in {"seq_len": seq_len, "batch_size": batch_size, "val_tokens": val_tokens}.items():
            check_count(f"data.{name}", value)
        check_count("data.micro_batch_size", micro_batch_size, optional=True)
        check_count("data.num_workers", num_workers, least=0)
        self.path, self.seq_len = path, seq_len
        self.batch_size, self.micro_batch_size = batch_size, micro_batch_size
        self.val_tokens, self.num_workers, self.seed = val_tokens, num_workers, seed
        if id_bits not in (None, 8, 16, 32, 64):
            raise InputError(f"data.id_bits must be 8, 16, 32 or 64, not {id_bits!r}.")
        self.id_bits = id_bits
        self.start = 0, 0  # the step at which a branch begins, and the sequences that its parents have drawn

    @cached_property
    def corpus(self) -> Corpus:
        if self.path is None:
            raise InputError("data.path is not set. Give a folder made by `python -m lit_adana prepare`.")
        return open_corpus(self.path, self.id_bits)

    def keep_to(self, fingerprint: str) -> None:
        """Leave out what has been added to the corpus since it had this fingerprint."""
        if count := self.corpus.earlier.get(fingerprint):
            self.corpus = replace(self.corpus, train=self.corpus.train[:count], fingerprint=fingerprint)
            vars(self).pop("train_sequences", None)

    def follow(self, plan: Any) -> None:
        """Take the sequence length, the corpus and the place in it that a run's `Plan` has."""
        self.seq_len, self.start = plan.seq_len, (plan.parent["step"], plan.parent["sequences"])
        if plan.corpus:
            self.keep_to(plan.corpus)

    def _position(self, step: int) -> int:
        return self.start[1] + (step - self.start[0]) * self.batch_size

    @cached_property
    def train_sequences(self) -> Sequences:
        sequences = Sequences(self.corpus.train, self.seq_len)
        if len(sequences) < self.batch_size:
            raise InputError(
                f"The corpus {self.corpus.folder} is too short: it has {len(sequences)} training sequences of "
                f"{self.seq_len} tokens, and one step takes {self.batch_size}. "
                "Prepare more text, or lower data.seq_len or data.batch_size."
            )
        return sequences

    def passes(self, steps: int) -> float:
        """How many times this many steps go through the training data."""
        return self._position(steps) / len(self.train_sequences)

    def validation_set(self, rows: int, rank: int = 0, world_size: int = 1) -> _Validation:
        length = min(self.seq_len, max(shard.tokens for shard in self.corpus.val) - 1)
        if length < 1:
            raise InputError(f"The validation shards of {self.corpus.folder} are too short. Prepare more text.")
        sequences = Sequences(self.corpus.val, length)
        return _Validation(sequences, min(len(sequences), max(self.val_tokens // length, 1)), rows, rank, world_size)

    def micro_batch_sizes(self, world_size: int) -> list[int]:
        """Those that each of `world_size` devices may take."""
        if self.batch_size % world_size:
            raise InputError(
                f"data.batch_size={self.batch_size} does not divide among {world_size} devices. "
                f"Use a multiple of {world_size}, or another number of devices."
            )
        share = self.batch_size // world_size
        divisors = [rows for rows in range(1, share + 1) if share % rows == 0]
        if self.micro_batch_size not in (None, *divisors):
            raise InputError(
                f"data.micro_batch_size={self.micro_batch_size} does not divide the {share} sequences that each "
                f"of {world_size} device(s) gets from data.batch_size={self.batch_size}. Use one of {divisors}."
            )
        return [self.micro_batch_size] if self.micro_batch_size else divisors

    def rows_at_once(self, world_size: int) -> int:
        """The micro-batch on each of `world_size` CPUs. On a GPU, `LanguageModel` sizes it from the memory."""
        return cpu_micro_batch(self.micro_batch_sizes(world_size), self.seq_len)

    def train_dataloader(self) -> DataLoader | Prefetched:
        trainer: Any = self.trainer
        share = self.batch_size // trainer.world_size
        rows = range(trainer.global_rank * share, (trainer.global_rank + 1) * share)
        steps = _Steps(self.train_sequences, self.batch_size, rows, self.seed, self._position(0))
        return self._loader(steps, range(trainer.global_step, trainer.max_steps))

    def val_dataloader(self) -> DataLoader | Prefetched:
        trainer: Any = self.trainer
        workload = getattr(trainer.lightning_module, "workload", None)
        rows = workload.micro_batch_size if workload else self.rows_at_once(trainer.world_size)
        batches = self.validation_set(rows, trainer.global_rank, trainer.world_size)
        return self._loader(batches, range(len(batches)))

    def _loader(self, dataset: Dataset, indices: range) -> DataLoader | Prefetched:
        trainer: Any = self.trainer
        if trainer.strategy.root_device.type != "cpu" and not self.num_workers:
            return Prefetched(dataset, indices, trainer.strategy.root_device)
        return DataLoader(
            dataset,
            batch_size=None,
            sampler=indices,
            num_workers=self.num_workers,
            worker_init_fn=_ignore_stop_signals,
            pin_memory=trainer.strategy.root_device.type == "cuda",
            generator=torch.Generator(),  # or each new iterator would draw from the global random state
        )

    def on_before_batch_transfer(self, batch: Tensor, dataloader_idx: int) -> Tensor:
        trainer: Any = self.trainer
        network = getattr(trainer.lightning_module, "network", None)
        self.check_ids(batch, getattr(network, "vocab_size", self.corpus.vocab_size))
        return batch

    def check_ids(self, batch: Tensor, model_rows: int) -> None:
        """On a GPU, an id past the embedding would be a device fault with no cause given."""
        limit = self.corpus.vocab_size if self.corpus.knows_vocabulary else model_rows
        ids = batch.numpy()
        ids = ids[(ids != IGNORED).any(axis=1)]  # without the rows that pad a validation batch
        if len(outside := ids[(ids >= limit) | (ids < 0)]):
            shards = (*self.corpus.train, *self.corpus.val)
            file = next((shard.path for shard in shards if shard.holds(outside.max())), self.corpus.folder)
            raise InputError(
                f"{file} holds the token id {outside.max()}, outside the vocabulary of {limit}. "
                "Set model.vocab_size to that of its tokenizer or, if a shard is damaged, prepare it again."
            )
