"""The null models: regressions of a response on the covariates alone, whose fitted distributions the tests resample.

`covariates` and `design` turn a user's covariates into a design matrix, and `fitters` chooses a single test's fit.
Most other modules each fit one kind of model. Their compiled loops are in `kernels.fits`.
"""
