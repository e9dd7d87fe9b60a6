"""The linear mixed model of the units' values: y = target + covariates + b + e, with Var b = kappa tau^2 and Var e = v.

tau^2 belongs to the gene. kappa belongs to the target and is the same for all genes, since a drug's wells may vary far
more than the controls do.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyspacrt.screen.noise import shrinkage
from pyspacrt.screen.noise.guide_units import row_shares
from pyspacrt.screen.noise.least_squares import ClassRegression, WeightedFit
from pyspacrt.screen.noise.sample_units import SampleUnits, UnitValues

NO_FREEDOM = 1e-6
"""A share of a variance that is only rounding."""
_VALUES_AT_ONCE = 1 << 19
_RARELY = 0.01
"""So often, or less, is taken to be not by chance."""


class UnitSets(NamedTuple):
    """The units that each target's test compares."""

    treated: sparse.csr_array
    """Units x targets."""
    is_control: np.ndarray
    """For each unit. A target's own are no controls of it."""
    is_inside_class: np.ndarray
    """For each target: whether both sides are of one class, as for a control guide."""
    is_confounded: np.ndarray


class Residuals(NamedTuple):
    """Responses x units, with the weights and the fit that they come from."""

    weights: np.ndarray
    fit: WeightedFit
    left: np.ndarray
    """The share of each one's variance that the fit leaves: 1 - leverage."""


class Contrasts(NamedTuple):
    """Responses x targets. They are NaN for a target without units."""

    estimate: np.ndarray
    variance: np.ndarray
    loading: np.ndarray
    """On tau^2."""
    cell_loading: np.ndarray
    """That of the estimate which weighs all cells alike."""
    disagreement: np.ndarray
    """The factor on the variance where the target's own samples disagree. It is infinite if only one has the gene."""


def parts(count: int, values_each: int) -> Iterator[slice]:
    """Of so many responses, as many at a time as keep the memory small."""
    step = max(_VALUES_AT_ONCE // values_each, 1)
    return (slice(first, first + step) for first in range(0, count, step))


@dataclass(frozen=True)
class SampleModel:
    units: SampleUnits
    regression: ClassRegression
    factors: np.ndarray
    """Each unit's kappa."""

    @classmethod
    def of(cls, units: SampleUnits) -> "SampleModel":
        return cls(units, ClassRegression(units.kind, units.covariates.matrix()), np.ones(units.kind.size))

    @property
    def freedom(self) -> int:
        """Of the residuals."""
        return self.regression.freedom - int(self.units.is_stray.sum())

    def log_likelihoods(self, found: UnitValues) -> np.ndarray:
        """Responses x TAUS, by REML."""

        def of_part(part: slice) -> np.ndarray:
            def at(tau_squared: float) -> np.ndarray:
                weights = 1 / (found.variances[part] + tau_squared * self.factors)
                return self.regression.fit(found.values[part], weights).restricted_log_likelihood(weights)

            return shrinkage.on_grid(at)

        units = self.units
        likelihoods = np.vstack([of_part(part) for part in parts(len(found.values), self.regression.values_a_response)])
        # Targets that share a sample repeat its effect, unless the samples are covariates. It must count once.
        is_covariate = any(np.array_equal(factor.codes, units.sample) for factor in units.covariates.factors)
        if is_covariate:
            return likelihoods
        largest = np.zeros(units.sample.max() + 1)
        np.maximum.at(largest, units.sample, units.sizes)
        return likelihoods * np.count_nonzero(largest) / np.sum(units.sizes / largest[units.sample])

    def residuals(self, found: UnitValues, tau_squared: np.ndarray) -> Residuals:
        regression = self.regression
        weights = 1 / (found.variances + tau_squared[:, None] * self.factors)
        fit = regression.fit(found.values, weights)
        gaps = regression.columns.toarray() - fit.class_columns[:, regression.classes]
        leverages = weights * (1 / fit.class_weights[:, regression.classes] + fit.slope_variances(gaps))
        return Residuals(weights, fit, np.maximum(1 - leverages, 0))

    def sets(self, targets: sparse.csc_array, controls: np.ndarray | None) -> UnitSets:
        """From cells x targets. A target has the units that are mostly its cells; a guide in a mixed well has none."""
        means = row_shares(self.units.members * ~self.units.is_stray[:, None])
        treated = sparse.csr_array(means @ targets > 0.5, dtype=float)
        is_control = means[:, slice(None) if controls is None else controls].sum(axis=1) > 0.5
        is_one_class = np.unique(self.units.kind[is_control]).size == 1
        is_inside_class = is_one_class & (is_control @ treated == treated.sum(axis=0))
        # The mean of all the controls will do, since that of the other controls differs only by a factor.
        is_confounded = self.regression.is_confounded(row_shares(treated.T), is_control / is_control.sum())
        return UnitSets(treated, is_control, is_inside_class, is_confounded)

    def contrasts(self, found: UnitValues, tau_squared: np.ndarray, sets: UnitSets) -> Contrasts:
        """By generalised least squares: the two sides' weighted means of y - z . beta, less each other."""
        regression = self.regression
        weights, fit, _ = residuals = self.residuals(found, tau_squared)
        own_controls = sparse.csr_array(sets.treated * sets.is_control[:, None])

        def by_side(values: np.ndarray) -> np.ndarray:
            """The sums over the treated units, and over the controls."""
            return np.array([values @ sets.treated, (values @ sets.is_control)[:, None] - values @ own_controls])

        is_tested = np.all(by_side(np.ones((1, weights.shape[1]))) > 0, axis=0)
        totals = np.where(is_tested, by_side(weights), np.nan)
        treated_mean, control_mean = by_side(weights * fit.adjusted) / totals
        treated_columns = regression.column_sums(weights, sets.treated)
        control_columns = ((weights * sets.is_control) @ regression.columns)[:, None]
        control_columns = control_columns - regression.column_sums(weights, own_controls)
        gaps = treated_columns / totals[0, ..., None] - control_columns / totals[1, ..., None]
        of_means = np.sum(1 / totals, axis=0)
        # The slopes are fitted inside classes. So they add to a contrast between classes, and take from one inside.
        variance = of_means + np.where(sets.is_inside_class, -1, 1) * fit.slope_variances(gaps)
        variance = np.where(variance > NO_FREEDOM * of_means, variance, np.nan)
        loading = np.sum(by_side(weights**2 * self.factors) / totals**2, axis=0) * variance / of_means
        expected = np.where(is_tested, by_side(found.expected), np.nan)
        cell_loading = np.sum(by_side(found.expected**2 * self.factors) / expected**2, axis=0)
        estimate = treated_mean - control_mean + 0 * variance
        return Contrasts(estimate, variance, loading, cell_loading, self._disagreement(found, residuals, sets))

    def _disagreement(self, found: UnitValues, residuals: Residuals, sets: UnitSets) -> np.ndarray:
        """One wild sample among a target's few would pass for an effect, since the others give the gene's variance.

        So where the target's own residual sum of squares passes its 99% quantile, the variance grows by that excess.
        """
        from scipy.special import chdtri

        squares = (residuals.weights * residuals.fit.residuals**2) @ sets.treated
        freedom = residuals.left @ sets.treated
        factors = np.ones(squares.shape)
        is_large = (squares > freedom + 1) & (freedom > NO_FREEDOM) & ~sets.is_inside_class
        factors[is_large] = np.maximum(squares[is_large] / chdtri(np.maximum(freedom[is_large], 1), _RARELY), 1)

        def diversity(amounts: np.ndarray) -> np.ndarray:
            """The chance that two draws come from different units of the target."""
            return 1 - amounts**2 @ sets.treated / np.maximum((amounts @ sets.treated) ** 2, 1e-300)

        # A gene that only one donor expresses has no replicate, and so no residual that could disagree.
        of_cells = diversity(self.units.sizes)
        is_alone = (of_cells > NO_FREEDOM) & (diversity(found.expected) < _RARELY * of_cells)
        return np.where(is_alone, np.inf, factors)
