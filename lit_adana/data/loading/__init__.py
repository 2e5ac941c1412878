"""From token shards to batches. `data.datamodule` is the way in."""
