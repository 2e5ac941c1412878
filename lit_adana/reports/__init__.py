"""Anyone's results table to a verdict, plots and one page."""

from lit_adana.reports.verdict import Verdict, judge

__all__ = ["Verdict", "judge"]
