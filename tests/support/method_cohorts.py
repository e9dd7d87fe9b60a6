"""Families with covariates and a random effect, for the null models."""

import numpy as np
from scipy import sparse

RNG, N = np.random.default_rng(0), 600


Z, FAMILY = RNG.normal(size=(N, 2)), np.arange(N) // 4


EFFECT = RNG.normal(0, 0.7, N // 4)[FAMILY]


MATRIX, ONES = np.c_[np.ones(N), Z], sparse.eye_array(N // 4, format="csc")
