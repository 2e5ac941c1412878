"""From a table of runs to multipliers, laws and warnings."""
