"""Cox regression with Efron's ties, for right-censored and start-stop data."""

import numpy as np

from pyspacrt.models.newton import Likelihood, maximise


class RiskSets:
    """A row is at risk over (start, stop]."""

    def __init__(self, stop: np.ndarray, event: np.ndarray, start: np.ndarray | None = None) -> None:
        self.event = event
        self._deaths = np.flatnonzero(event)
        self._deaths = self._deaths[np.argsort(stop[self._deaths], kind="stable")]
        times, self._time, ties = np.unique(stop[self._deaths], return_inverse=True, return_counts=True)
        self._count = times.size
        self._first = np.zeros(stop.size, dtype=np.int64) if start is None else np.searchsorted(times, start, "right")
        self._after = np.searchsorted(times, stop, "right")
        # Efron: the j-th of d tied deaths sees the risk set less j/d of the tied.
        earlier_deaths = np.cumsum(ties) - ties
        place_among_ties = np.arange(self._deaths.size) - earlier_deaths[self._time]
        self._gone = place_among_ties / ties[self._time]

    def _at_risk(self, values: np.ndarray) -> np.ndarray:
        """For each death, the sum of `values` over its risk set."""
        leaving = np.bincount(self._after, values, self._count + 1)
        entering = np.bincount(self._first, values, self._count + 1)
        # Summed from the last time back, so that the small late risk sets keep their digits.
        by_time = np.cumsum((leaving - entering)[::-1])[::-1][1:]
        tied = np.bincount(self._time, values[self._deaths], self._count)
        return by_time[self._time] - self._gone * tied[self._time]

    def expected(self, predictor: np.ndarray) -> np.ndarray:
        """Each row's cumulative hazard; event - expected is its martingale residual."""
        risk = np.exp(predictor - predictor.max())
        jumps = 1 / self._at_risk(risk)
        cumulative = np.append(0, np.cumsum(np.bincount(self._time, jumps, self._count)))
        hazard = cumulative[self._after] - cumulative[self._first]
        hazard[self._deaths] -= np.bincount(self._time, self._gone * jumps, self._count)[self._time]
        return risk * hazard

    def fit(self, matrix: np.ndarray, offset: np.ndarray | float = 0.0) -> np.ndarray:
        """The linear predictor at the maximum. `matrix` must not span a constant."""
        return offset + matrix @ maximise(self.likelihood(matrix, offset), np.zeros(matrix.shape[1]), "Cox model")

    def likelihood(self, matrix: np.ndarray, offset: np.ndarray | float = 0.0) -> Likelihood:
        """The partial likelihood of the coefficients on `matrix`."""

        def evaluate(beta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            predictor = matrix @ beta + offset
            predictor -= predictor.max()
            risk, expected = np.exp(predictor), self.expected(predictor)
            totals = self._at_risk(risk)
            means = np.array([self._at_risk(risk * column) / totals for column in matrix.T]).reshape(-1, totals.size)
            value = predictor @ self.event - np.log(totals).sum()
            gradient = (self.event - expected) @ matrix
            information = (matrix.T * expected) @ matrix - means @ means.T
            return value, gradient, information

        return evaluate
