"""A score's K', as a cubic Hermite spline through a few nodes (Dey et al. 2019). It is linear beyond the last."""

from collections.abc import Callable

import numpy as np

Slopes = Callable[[np.ndarray], np.ndarray]
"""From tilts to two rows: the centred K', and K''."""

_HALF_GRID = 2 ** np.arange(-2, 10.1, 0.5)
_GRID = np.concatenate([-_HALF_GRID[::-1], [0], _HALF_GRID])
_MOST_ROUNDS = 102


class SlopeSpline:
    def __init__(self, nodes: np.ndarray, slopes: np.ndarray, curvatures: np.ndarray) -> None:
        from scipy.interpolate import CubicHermiteSpline

        nodes, first = np.unique(nodes, return_index=True)
        slopes, curvatures = slopes[first], curvatures[first]
        # A further node at each end makes the outer pieces straight, and SciPy continues those.
        self._spline = CubicHermiteSpline(
            np.r_[nodes[0] - 1, nodes, nodes[-1] + 1],
            np.r_[slopes[0] - curvatures[0], slopes, slopes[-1] + curvatures[-1]],
            np.r_[curvatures[0], curvatures, curvatures[-1]],
        )
        self._spline.c[:2, [0, -1]] = 0

    def slope(self, t: np.ndarray | float) -> np.ndarray:
        return self._spline(t)

    def at(self, t: float) -> np.ndarray:
        """K, K' and K''."""
        return np.array([self._spline.integrate(0, t), self._spline(t), self._spline(t, 1)])


def chosen_nodes(start: np.ndarray, target: Slopes, at_nodes: Slopes) -> np.ndarray:
    """Nodes that SPAtest would choose, with 0 among them.

    The error is taken on a fixed grid, and discounted by the cube root of |t|. All nodes move at once, each towards the
    neighbouring stretch with the larger error. The first set that does no better than the last is kept.
    """
    wanted = target(_GRID)[0]
    discount = np.maximum(np.abs(_GRID), 1) ** (-1 / 3)
    nodes = np.union1d(start, [0.0])
    previous = np.inf
    for _ in range(_MOST_ROUNDS - 1):
        errors = discount * np.abs(SlopeSpline(nodes, *at_nodes(nodes)).slope(_GRID) - wanted)
        if errors.sum() > previous:
            break
        worst = np.zeros(nodes.size + 1)
        np.maximum.at(worst, np.searchsorted(nodes, _GRID), np.where(np.isin(_GRID, nodes), 0, errors))
        left = worst[:-1]
        right = worst[1:]
        balance = np.minimum(left, right) / np.maximum(np.maximum(left, right), 1e-300)
        stride = np.sign(right - left) * (1 - np.maximum(balance, 0.1)) / 2
        nodes = np.sort(nodes + stride * np.abs(nodes))
        previous = errors.sum()
    return nodes
