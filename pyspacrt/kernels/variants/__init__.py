"""Sums over a variant's carriers."""
