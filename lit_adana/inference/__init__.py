"""A trained run put to use: sampling from it, and exporting it. Needs no Lightning."""
