"""From the pilots in a table to a larger run: what it should give, and how well that has been foreseen so far."""
