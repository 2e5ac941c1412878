"""The paper's figures: an experiment, then a picture with its numbers beside it."""
