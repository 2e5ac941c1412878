"""From sources of text to token shards. `data.prepare` is the way in."""
