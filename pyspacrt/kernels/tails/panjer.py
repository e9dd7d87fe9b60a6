"""The probabilities of a compound count from its log probability-generating function, by Panjer's (1981) recursion.

If log E z^N = sum_j c_j z^j, then differentiating E z^N = exp(sum_j c_j z^j) and matching powers of z gives

    n P(N = n) = sum_{j = 1..n} j c_j P(N = n - j).
"""

import numpy as np

from pyspacrt.kernels.jit import kernel
from pyspacrt.kernels.vectors import dot


@kernel
def panjer_recursion(coefficients: np.ndarray, masses: np.ndarray) -> None:
    """Fill masses[1:] from masses[0], which is P(N = 0) or any multiple of it.

    `coefficients` holds c_0, c_1, ...; c_0 is not read, and those past its end are 0.
    """
    last = min(coefficients.size, masses.size) - 1
    # j c_j for j = last, ..., 1. In that order each step is a dot product of two contiguous stretches.
    backwards = np.empty(last)
    for j in range(1, last + 1):
        backwards[last - j] = j * coefficients[j]
    for n in range(1, masses.size):
        terms = min(n, last)
        masses[n] = dot(masses[n - terms : n], backwards[last - terms :]) / n
