"""Cyclic coordinate descent for one weighted least-squares lasso, as in glmnet (Friedman, Hastie and Tibshirani 2010).

With weights w and score residuals r, the quadratic model of a GLM's loss has along column j the downward slope
g = sum_i x_ij r_i, and the curvature c = sum_i w_i x_ij^2. With the other coefficients fixed, the penalised minimum is

    beta_j <- S(g + c beta_j, penalty) / c,    where S(u, t) = sign(u) max(|u| - t, 0) is the soft threshold.
"""

import numpy as np

from pyspacrt.kernels.jit import vector_kernel

_MOST_SWEEPS = 10_000
_NOT_YET_KNOWN = -1.0
_LEAST_CURVATURE = 1e-300
"""This is added to each curvature, which keeps a column without weight from dividing by zero."""


@vector_kernel
def descend(
    columns: np.ndarray, weight: np.ndarray, score: np.ndarray, penalty: float, tolerance: float, beta: np.ndarray
) -> float:
    """Minimise the quadratic model with these weights and score residuals, plus penalty * sum |beta[1:]|.

    `columns` is coefficients x rows, and columns[0] is the intercept. `beta` and `score` are updated in place.
    An update's gain is c (its change)^2. The descent ends when a sweep of all the columns has no gain that reaches
    `tolerance`. Returns the largest gain of any update, which is small if `beta` started at the minimum.
    """
    # Most columns stay at zero, so a curvature is found only when it is first needed.
    curvature = np.full(beta.size, _NOT_YET_KNOWN)
    largest_gain = 0.0
    sweeps_all = True
    for _ in range(_MOST_SWEEPS):
        gain = 0.0
        for j in range(beta.size):
            is_active = beta[j] != 0 or j == 0
            if not (sweeps_all or is_active):
                continue
            x = columns[j]
            threshold = penalty if j > 0 else 0.0
            slope = 0.0
            for i in range(x.size):
                slope += x[i] * score[i]
            if beta[j] == 0 and abs(slope) <= threshold:
                continue

            if curvature[j] < 0:
                total = _LEAST_CURVATURE
                for i in range(x.size):
                    total += weight[i] * x[i] * x[i]
                curvature[j] = total
            target = slope + curvature[j] * beta[j]
            shrunk = max(abs(target) - threshold, 0.0)
            updated = np.sign(target) * shrunk / curvature[j]
            change = updated - beta[j]
            beta[j] = updated
            for i in range(x.size):
                score[i] -= change * weight[i] * x[i]
            gain = max(gain, curvature[j] * change * change)

        largest_gain = max(largest_gain, gain)
        has_settled = gain < tolerance
        if has_settled and sweeps_all:
            break
        # Only the active set is swept until it settles. Then a full sweep shows whether another column should enter.
        sweeps_all = has_settled
    return largest_gain
