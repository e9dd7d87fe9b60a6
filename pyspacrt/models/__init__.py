"""Nuisance fits."""
