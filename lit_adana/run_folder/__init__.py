"""What a run leaves behind: its checkpoints and its result. Needs no Lightning."""
