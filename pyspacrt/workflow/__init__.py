"""Whole analyses, from inputs to a study. The command, Python and R all enter here."""
