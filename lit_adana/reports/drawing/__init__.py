"""From findings to plots and one page."""
