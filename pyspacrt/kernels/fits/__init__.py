"""The compiled loops of the regressions in `pyspacrt.models`: GLMs, their dispersion, least squares and the lasso."""
