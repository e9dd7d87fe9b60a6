"""Coordinate descent for one weighted least-squares lasso."""

import numpy as np

from pyspacrt.kernels.jit import vector_kernel


@vector_kernel
def descend(
    columns: np.ndarray, weight: np.ndarray, score: np.ndarray, penalty: float, tolerance: float, beta: np.ndarray
) -> float:
    """Minimise the quadratic model with these weights and score residuals, plus penalty * |beta[1:]|.

    columns[0] is the intercept. Updates `beta` and `score` in place, and returns the largest gain of a step.
    """
    curvature = np.full(beta.size, -1.0)
    largest, sweep_all = 0.0, True
    for _ in range(10_000):
        gain = 0.0
        for j in range(beta.size):
            if not (sweep_all or beta[j] != 0 or j == 0):
                continue
            x = columns[j]
            slope = 0.0
            threshold = penalty if j else 0.0
            for i in range(x.size):
                slope += x[i] * score[i]
            if beta[j] == 0 and abs(slope) <= threshold:
                continue
            if curvature[j] < 0:
                total = 1e-300
                for i in range(x.size):
                    total += weight[i] * x[i] * x[i]
                curvature[j] = total
            target = slope + curvature[j] * beta[j]
            updated = np.sign(target) * max(abs(target) - threshold, 0.0) / curvature[j]
            change, beta[j] = updated - beta[j], updated
            for i in range(x.size):
                score[i] -= change * weight[i] * x[i]
            gain = max(gain, curvature[j] * change * change)
        largest = max(largest, gain)
        if gain < tolerance and sweep_all:
            break
        sweep_all = gain < tolerance
    return largest
