"""A results table to fits and compute multipliers."""
