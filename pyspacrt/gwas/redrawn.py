"""For a common variant, the reference sum that redraws the genotypes and keeps the residuals.

Redrawing residuals can give one outlier to several carriers. That never happens in the data, and with many carriers
it would lengthen the tail and cost power.
"""

import numpy as np

from pyspacrt.kernels.carriers import genotypes_by_stratum
from pyspacrt.tails.laws import Categorical, Law
from pyspacrt.tails.stratified import Stratified


def redrawn_genotypes(x: np.ndarray, a: np.ndarray, residual: np.ndarray, strata: np.ndarray) -> tuple[Law, np.ndarray]:
    """The law and the weights. In each stratum the genotypes x give the shape, and the adjusted ones, a, the spread."""
    tallies, squares = genotypes_by_stratum(x, a, strata, strata.max() + 1)
    sizes = tallies.sum(axis=1)
    laws = [Categorical(np.flatnonzero(own), own[own > 0] / size) for own, size in zip(tallies, sizes, strict=True)]
    variances = np.array([law.variance[0] or np.inf for law in laws])
    spreads = np.sqrt(squares / sizes / variances)
    return Stratified(laws, strata) if len(laws) > 1 else laws[0], residual * spreads[strata]
