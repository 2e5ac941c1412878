"""A line for the user that is no warning: it says what an optimizer chose."""

import logging

import torch


def note(line: str) -> None:
    """On rank 0."""
    if torch.distributed.is_available() and torch.distributed.is_initialized() and torch.distributed.get_rank():
        return
    logging.getLogger("lit_adana").warning(line)  # the lowest level that Python shows by default
