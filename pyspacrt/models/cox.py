"""Cox regression (Cox 1972) with Efron's (1977) ties, for right-censored and start-stop data.

Row i has the linear predictor eta_i and the relative risk exp(eta_i). The log partial likelihood is

    sum over events of (eta_i - log R),    R = (total risk of the rows at risk) - (j / d) (total risk of the tied rows)

for the j-th (from 0) of d events at one time. Each event adds 1 / R to the baseline cumulative hazard.
"""

import numpy as np

from pyspacrt.models.newton import Likelihood, maximise


class RiskSets:
    """Who is at risk at each event. A row is at risk over (start, stop], and `event` is 1 if it ends in an event.

    Without `start`, every row is at risk from the beginning. The distinct event times are numbered from 0 up.
    """

    def __init__(self, stop: np.ndarray, event: np.ndarray, start: np.ndarray | None = None) -> None:
        self.event = event
        event_rows = np.flatnonzero(event)
        self._event_rows = event_rows[np.argsort(stop[event_rows], kind="stable")]
        """The rows that end in an event, in order of time. Arrays "for each event" have this order."""
        times, time_of_event, ties = np.unique(stop[self._event_rows], return_inverse=True, return_counts=True)
        self._time_of_event = time_of_event
        """For each event, the number of its time."""
        self._n_times = times.size

        self._entry = np.zeros(stop.size, dtype=np.int64) if start is None else np.searchsorted(times, start, "right")
        """For each row, the number of the first event time at which it is at risk."""
        self._exit = np.searchsorted(times, stop, "right")
        """For each row, the number of the first event time after it has left."""

        earlier_events = np.cumsum(ties) - ties
        place_among_ties = np.arange(event_rows.size) - earlier_events[time_of_event]
        self._efron_share = place_among_ties / ties[time_of_event]
        """For each event, j / d: the j-th of d tied events sees the risk set less that share of the tied rows."""

    def _total_by_time(self, by_event: np.ndarray) -> np.ndarray:
        """Add up the values of the events that are tied at each time."""
        return np.bincount(self._time_of_event, by_event, self._n_times)

    def _at_risk(self, values: np.ndarray) -> np.ndarray:
        """For each event, the sum of the rows' `values` over its risk set, with Efron's allowance for ties."""
        leaving = np.bincount(self._exit, values, self._n_times + 1)
        entering = np.bincount(self._entry, values, self._n_times + 1)
        # At risk are the rows that leave later, less those that enter later. They are summed from the last time back,
        # so that the small late risk sets keep their digits.
        from_the_end = np.cumsum((leaving - entering)[::-1])
        by_time = from_the_end[::-1][1:]
        tied = self._total_by_time(values[self._event_rows])
        time = self._time_of_event
        return by_time[time] - self._efron_share * tied[time]

    def expected(self, predictor: np.ndarray) -> np.ndarray:
        """Each row's cumulative hazard over its interval; event - expected is its martingale residual."""
        # A common factor of the risks cancels, so the largest is made 1, and none overflows.
        risk = np.exp(predictor - predictor.max())
        jumps = 1 / self._at_risk(risk)
        baseline = np.append(0, np.cumsum(self._total_by_time(jumps)))
        hazard = baseline[self._exit] - baseline[self._entry]
        # A tied row is only partly at risk for the events at its last time.
        not_at_risk = self._total_by_time(self._efron_share * jumps)
        hazard[self._event_rows] -= not_at_risk[self._time_of_event]
        return risk * hazard

    def fit(self, matrix: np.ndarray, offset: np.ndarray | float = 0.0) -> np.ndarray:
        """The linear predictor at the maximum. `matrix` (rows x covariates) must not span a constant."""
        start = np.zeros(matrix.shape[1])
        beta = maximise(self.likelihood(matrix, offset), start, "Cox model")
        return offset + matrix @ beta

    def likelihood(self, matrix: np.ndarray, offset: np.ndarray | float = 0.0) -> Likelihood:
        """The log partial likelihood of the coefficients on `matrix` (X, rows x covariates).

        Its gradient is X' (event - expected). The information is X' diag(expected) X less the sum over events of m m',
        where m is the mean of the covariates in the event's risk set, weighted by risk.
        """

        def evaluate(beta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            predictor = matrix @ beta + offset
            # A constant in the predictor cancels from the partial likelihood. This one keeps exp from overflowing.
            predictor -= predictor.max()
            risk = np.exp(predictor)
            expected = self.expected(predictor)
            totals = self._at_risk(risk)  # R, for each event
            means = np.empty((matrix.shape[1], totals.size))  # covariates x events
            for j, column in enumerate(matrix.T):
                means[j] = self._at_risk(risk * column) / totals

            value = predictor @ self.event - np.log(totals).sum()
            gradient = (self.event - expected) @ matrix
            information = (matrix.T * expected) @ matrix - means @ means.T
            return value, gradient, information

        return evaluate
