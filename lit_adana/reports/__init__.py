"""Anyone's results table to findings, plots and one page."""
