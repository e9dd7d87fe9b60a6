"""Compiled loops, on arrays. They hold numerical tolerances, but never choose a tail."""
