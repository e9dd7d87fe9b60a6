"""A screen's counts, tables and labels, opened and checked against each other."""
