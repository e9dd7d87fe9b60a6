"""The linear mixed model of a response's pseudobulk values, with a random effect for each unit of `sample_units`.

    y_u = level of u's target + z_u . beta + b_u + e_u,    Var b_u = kappa tau^2,    Var e_u = v_u

v is what the unit's cells explain, and is taken as known. tau^2 belongs to the gene. kappa belongs to the target and is
the same for all genes, since a drug's wells may vary far more than the controls do.

At a given tau^2 the fit is weighted least squares, with w_u = 1 / (v_u + kappa tau^2). That gives the REML likelihood
of tau^2 (Patterson and Thompson 1971), and each target's generalised least squares contrast with the controls.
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
"""A share of a variance that is no larger than this is only rounding."""
_VALUES_AT_ONCE = 1 << 19
_DISAGREEMENT_LEVEL = 0.01
"""A target's samples disagree if their residual sum of squares is in this upper tail of its chi-square distribution."""
_LEAST_DIVERSITY_RATIO = 0.01
"""A gene is taken to be in one sample alone if its expected counts have under this share of the cells' diversity."""


class UnitSets(NamedTuple):
    """The units that each target's test compares."""

    treated: sparse.csr_array
    """Units x targets."""
    is_control: np.ndarray
    """For each unit. A target's treated units are left out of its controls."""
    is_inside_class: np.ndarray
    """For each target: whether both sides are of one class, as for a control guide."""
    is_confounded: np.ndarray
    """For each target: whether a covariate could explain its difference from the controls."""


class Residuals(NamedTuple):
    """The fit at one tau^2 for each response. The arrays are responses x units."""

    weights: np.ndarray
    fit: WeightedFit
    freedom: np.ndarray
    """1 - leverage: the share of each unit's variance that is left in its residual."""


class Contrasts(NamedTuple):
    """Each target against the controls. The fields are responses x targets, and are NaN for a target without units."""

    estimate: np.ndarray
    variance: np.ndarray
    """That of the estimate, from both its cells and its samples."""
    loading: np.ndarray
    """The coefficient of tau^2 in that variance."""
    cell_loading: np.ndarray
    """The same for the estimate that weighs all cells alike."""
    disagreement: np.ndarray
    """The factor on the variance where the target's samples disagree. It is infinite if only one has the gene."""


def parts(count: int, values_each: int) -> Iterator[slice]:
    """Cut `count` responses into slices that keep the memory small, if each response takes `values_each` numbers."""
    step = max(_VALUES_AT_ONCE // values_each, 1)
    return (slice(first, first + step) for first in range(0, count, step))


@dataclass(frozen=True)
class SampleModel:
    """The model's design, which all responses share."""

    units: SampleUnits
    regression: ClassRegression
    factors: np.ndarray
    """Each unit's kappa."""

    @classmethod
    def of(cls, units: SampleUnits) -> "SampleModel":
        """The model of these units, with kappa = 1 for all."""
        regression = ClassRegression(units.classes, units.covariates.matrix())
        return cls(units, regression, factors=np.ones(units.classes.size))

    @property
    def freedom(self) -> int:
        """The residual degrees of freedom. Stray units have no weight, so they give none."""
        return self.regression.freedom - int(self.units.is_stray.sum())

    def log_likelihoods(self, found: UnitValues) -> np.ndarray:
        """Responses x TAUS: the REML log likelihood of each response's tau, from its values `found` in the units."""

        def of_part(part: slice) -> np.ndarray:
            def at(tau_squared: float) -> np.ndarray:
                weights = 1 / (found.variances[part] + tau_squared * self.factors)
                fit = self.regression.fit(found.values[part], weights)
                return fit.restricted_log_likelihood(weights)

            return shrinkage.on_grid(at)

        slices = parts(len(found.values), self.regression.values_a_response)
        likelihoods = np.vstack([of_part(part) for part in slices])

        units = self.units
        are_samples_fitted = any(np.array_equal(factor.codes, units.sample) for factor in units.covariates.factors)
        if are_samples_fitted:
            return likelihoods
        # Otherwise targets that share a sample repeat its effect, which must count once. So the log likelihood is
        # scaled by samples / units, where a unit counts by its size over that of its sample's largest.
        largest = np.zeros(units.sample.max() + 1)
        np.maximum.at(largest, units.sample, units.sizes)
        n_samples = np.count_nonzero(largest)
        effective_units = np.sum(units.sizes / largest[units.sample])
        return likelihoods * n_samples / effective_units

    def residuals(self, found: UnitValues, tau_squared: np.ndarray) -> Residuals:
        """Fit each response at its `tau_squared`.

        A unit's leverage is w (1 / W + Var[(z - mean z) . beta]), where W and the weighted mean are its class's.
        """
        classes = self.regression.classes
        weights = 1 / (found.variances + tau_squared[:, None] * self.factors)
        fit = self.regression.fit(found.values, weights)
        gaps = self.regression.columns.toarray() - fit.class_columns[:, classes]
        fitted_variances = 1 / fit.class_weights[:, classes] + fit.slope_variances(gaps)
        leverages = weights * fitted_variances
        return Residuals(weights, fit, np.maximum(1 - leverages, 0))

    def sets(self, targets: sparse.csc_array, controls: np.ndarray | None) -> UnitSets:
        """Find the units on the two sides of each target's test.

        `targets` is cells x targets, and `controls` lists the control cells, or is None for all. A side has the units
        that are mostly its cells, so a guide in a mixed well has none. Stray units are on neither side.
        """
        units = self.units
        unit_means = row_shares(units.members * ~units.is_stray[:, None])
        treated = sparse.csr_array(unit_means @ targets > 0.5, dtype=float)
        control_cells = slice(None) if controls is None else controls
        is_control = unit_means[:, control_cells].sum(axis=1) > 0.5

        are_controls_one_class = np.unique(units.classes[is_control]).size == 1
        is_among_controls = is_control @ treated == treated.sum(axis=0)
        is_inside_class = are_controls_one_class & is_among_controls

        # The mean of all the controls will do, since the contrast with the other controls differs only by a factor.
        control_mean = is_control / is_control.sum()
        is_confounded = self.regression.is_confounded(row_shares(treated.T), control_mean)
        return UnitSets(treated, is_control, is_inside_class, is_confounded)

    def contrasts(self, found: UnitValues, tau_squared: np.ndarray, sets: UnitSets) -> Contrasts:
        """Each target's generalised least squares contrast, for each response at its `tau_squared`.

        The estimate is the treated units' weighted mean of y - z . beta, less that of the controls. If the two sides
        have the total weights W_t and W_c, and their weighted means of z differ by g, its variance is

            1 / W_t + 1 / W_c +- Var[g . beta]
        """
        residuals = self.residuals(found, tau_squared)
        weights = residuals.weights
        fit = residuals.fit
        sides = _Sides(sets)

        totals = sides.totals(weights)
        treated_mean, control_mean = sides.sums(weights * fit.adjusted) / totals
        of_means = np.sum(1 / totals, axis=0)
        of_slopes = fit.slope_variances(sides.column_gaps(self.regression, weights, totals))
        # The slopes are fitted inside classes. So they add to a contrast between classes, and take from one inside.
        signs = np.where(sets.is_inside_class, -1, 1)
        variance = of_means + signs * of_slopes
        variance = np.where(variance > NO_FREEDOM * of_means, variance, np.nan)
        # Adding 0 * variance makes the estimate NaN where it has no variance.
        estimate = treated_mean - control_mean + 0 * variance

        # The slopes are taken to scale the random effect's part as they scale the whole variance.
        loading = self._loading(sides, weights, totals) * variance / of_means
        cell_loading = self._loading(sides, found.expected, sides.totals(found.expected))
        return Contrasts(estimate, variance, loading, cell_loading, self._disagreement(found, residuals, sets))

    def _loading(self, sides: "_Sides", weights: np.ndarray, totals: np.ndarray) -> np.ndarray:
        """The coefficient of tau^2 in the variance of a difference of weighted means: sum kappa (w / W)^2.

        `weights` (w) is responses x units, and `totals` (W) has their sums on the two sides.
        """
        return np.sum(sides.sums(weights**2 * self.factors) / totals**2, axis=0)

    def _disagreement(self, found: UnitValues, residuals: Residuals, sets: UnitSets) -> np.ndarray:
        """Responses x targets: the factor on a contrast's variance where the target's samples disagree.

        One wild sample among a target's few would pass for an effect, since the others give the gene's variance. So
        where the target's residual sum of squares passes its 99% quantile, the factor is the ratio of the two.
        """
        from scipy.special import chdtri

        squares = (residuals.weights * residuals.fit.residuals**2) @ sets.treated
        freedom = residuals.freedom @ sets.treated
        # The quantile is over freedom + 1, so it need not be computed for a smaller sum.
        is_large = (squares > freedom + 1) & (freedom > NO_FREEDOM) & ~sets.is_inside_class
        quantiles = chdtri(np.maximum(freedom[is_large], 1), _DISAGREEMENT_LEVEL)
        factors = np.ones(squares.shape)
        factors[is_large] = np.maximum(squares[is_large] / quantiles, 1)

        # A gene that only one donor expresses has no replicate, and so no residual that could disagree.
        of_cells = _diversity(self.units.sizes, sets.treated)
        of_counts = _diversity(found.expected, sets.treated)
        is_alone = (of_cells > NO_FREEDOM) & (of_counts < _LEAST_DIVERSITY_RATIO * of_cells)
        return np.where(is_alone, np.inf, factors)


class _Sides:
    """Sums over the two sides of every target's test: its treated units, and the controls that are not among those."""

    def __init__(self, sets: UnitSets) -> None:
        self._treated = sets.treated
        self._is_control = sets.is_control
        self._treated_controls = sparse.csr_array(sets.treated * sets.is_control[:, None])
        """Units x targets: the control units that have the target, and so leave its control side."""
        n_units = self.sums(np.ones((1, sets.is_control.size)))
        self._has_both_sides = np.all(n_units > 0, axis=0)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """2 x responses x targets, from responses x units. The treated side comes first."""
        of_treated = values @ self._treated
        of_all_controls = values @ self._is_control
        of_controls = of_all_controls[:, None] - values @ self._treated_controls
        return np.array([of_treated, of_controls])

    def totals(self, weights: np.ndarray) -> np.ndarray:
        """As `sums`, but NaN for a target that has no unit on one of its sides."""
        return np.where(self._has_both_sides, self.sums(weights), np.nan)

    def column_gaps(self, regression: ClassRegression, weights: np.ndarray, totals: np.ndarray) -> np.ndarray:
        """Responses x targets x columns: the treated side's weighted mean of z, less that of the controls."""
        treated_total, control_total = totals[..., None]
        of_treated = regression.column_sums(weights, self._treated)
        of_all_controls = (weights * self._is_control) @ regression.columns
        of_controls = of_all_controls[:, None] - regression.column_sums(weights, self._treated_controls)
        return of_treated / treated_total - of_controls / control_total


def _diversity(amounts: np.ndarray, treated: sparse.csr_array) -> np.ndarray:
    """For each target, the Gini-Simpson index 1 - sum share^2 of these `amounts` in its units.

    That is the chance that two draws come from different units. `treated` is units x targets.
    """
    squares = amounts**2 @ treated
    totals = amounts @ treated
    return 1 - squares / np.maximum(totals**2, 1e-300)
