"""From anyone's results file to a table of runs."""
