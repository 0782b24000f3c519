"""The report: its page, plots and pictures."""
