"""Sums over a screen's cells."""
