"""Moderated t and F tests, which allow for an extra variance that is itself uncertain.

An estimate has the variance V = v + extra, where v is what its cells explain. V is given the inverse gamma distribution
with its mean and variance, which makes the test a moderated t or F test (Smyth 2004; Satterthwaite 1946):

    nu = 4 + 2 E[V]^2 / Var[V],    t = estimate / sqrt(E[V] (nu - 2) / nu)

The *normal score* of a test is the standard normal quantile that has its p-value.
"""

from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.tails.saddlepoint import log_normal_tails
from pyspacrt.screen.noise.off_targets import Slab
from pyspacrt.tails.sides import LOG_TWO, chi_square_log_tails, normal_scores

_NEARLY_NORMAL = 100
"""Past so many degrees of freedom, Bartlett's approximation of an F tail is within 1% down to 1e-12."""
_MOST_FREEDOM_OF_F = 1e6
"""Older releases of SciPy lose a digit of an F tail for each digit of nu, which is 2e15 without any uncertainty."""
_LEAST_LOG_TAIL = -600
"""Below this, the exact F tail is close to underflow."""
_SLAB_MEAN_OVER_SCALE = 1.5
"""nu / (nu - 2) at nu = 6: the mean of an inverse gamma variance over its scale."""


class Extra(NamedTuple):
    """The variance that random effects add to each of some estimates."""

    variance: np.ndarray
    """Its posterior mean."""
    uncertainty: np.ndarray
    """The variance of that variance."""
    shared: np.ndarray
    """The part that a replicate screen of the same library would have too."""

    @classmethod
    def systematic(cls, variance: np.ndarray) -> "Extra":
        """An extra variance that is known exactly, and whose cause is the same in every replicate."""
        return cls(variance, np.zeros_like(variance), variance)

    def plus(self, other: "Extra") -> "Extra":
        """The sum of two that were estimated independently."""
        return Extra(
            variance=self.variance + other.variance,
            uncertainty=self.uncertainty + other.uncertainty,
            shared=self.shared + other.shared,
        )

    def times(self, factor: np.ndarray) -> "Extra":
        """The extra variance multiplied by a known factor."""
        return Extra(self.variance * factor, self.uncertainty * factor**2, self.shared * factor)


class SampleContrast(NamedTuple):
    """An estimate that weighs samples by their precision, and not by their cells. It is NaN where there is none."""

    z: np.ndarray
    """The estimate over the root of `variance`."""
    variance: np.ndarray
    """What its cells explain."""
    extra: Extra


class Widened(NamedTuple):
    """Some tests, once they allow for the random effects."""

    log_pvalue: np.ndarray
    replicate_correlation: np.ndarray
    """Of the test's normal score with that of a similar screen of the same library, under the null hypothesis."""


class Noise(NamedTuple):
    """What the noise model says of some tests."""

    extra: Extra
    """For the estimate from the cells."""
    by_samples: SampleContrast | None = None
    """The estimate that is tested in its place, where samples are the units."""
    slab: Slab | None = None
    """Rare, large off-target effects, if the screen has any."""

    @property
    def total(self) -> Extra:
        """`extra`, with the mean and the variance of the slab's part: its variance times a Bernoulli variable."""
        if self.slab is None:
            return self.extra
        chance, variance = self.slab
        mean = chance * variance
        uncertainty = chance * (1 - chance) * variance**2
        return self.extra.plus(Extra(mean, uncertainty, shared=mean))

    def widened(self, cell_log_pvalue: np.ndarray, z: np.ndarray, variance: np.ndarray, side: str) -> Widened:
        """Turn tests that take the cells as independent into moderated t tests.

        The arrays describe those tests of cells: the log p-value, z for its sign, and the variance v of the estimate.
        `side` is their alternative. That p-value has the sum's skew and discreteness in it, so its normal score stands
        in for z. No result is stronger than the test of cells, which keeps a sparse gene's normal approximation by
        samples in check.

        With a slab of probability pi, p = (1 - pi) p(extra) + pi p(extra + the slab's variance).
        """
        # Scores are positive towards the tail that is tested.
        cell_scores = normal_scores(cell_log_pvalue, side)
        scores = cell_scores
        extra = self.extra
        if samples := self.by_samples:
            is_by_samples = ~np.isnan(samples.z)
            scores = np.where(is_by_samples, _tested_direction(z, side) * samples.z, scores)
            variance = np.where(is_by_samples, samples.variance, variance)
            extra = Extra(*np.where(is_by_samples, samples.extra, extra))

        is_two_sided = side == "two-sided"
        # A two-sided test whose two estimates differ in sign gets the score 0, and so the p-value 1.
        least_score = 0 if is_two_sided else -np.inf
        log_sides = LOG_TWO if is_two_sided else 0.0

        def log_pvalues_with(added: Extra) -> np.ndarray:
            moderated = moderated_scores(scores, variance, added)
            moderated = moderated.clip(least_score, cell_scores.clip(0))
            return np.minimum(log_normal_tails(moderated) + log_sides, 0)

        log_pvalue = log_pvalues_with(extra)
        with np.errstate(divide="ignore", invalid="ignore"):
            unshared = 1 - extra.shared / (variance + extra.variance)
            if self.slab:
                without_slab = log_pvalue
                with_slab = log_pvalues_with(extra.plus(_slab_extra(self.slab)))
                log_pvalue = np.logaddexp(
                    np.log1p(-self.slab.chance) + without_slab,
                    np.log(self.slab.chance) + with_slab,
                ).clip(max=0)
                # What the slab takes from a score, it takes in every replicate.
                score_ratio = normal_scores(log_pvalue, side) / normal_scores(without_slab, side)
                unshared *= np.fmin(score_ratio, 1) ** 2

        is_changed = (cell_log_pvalue < 0) & (extra.variance > 0) & ~np.isnan(log_pvalue)
        return Widened(
            log_pvalue=np.where(is_changed, log_pvalue, cell_log_pvalue),
            replicate_correlation=np.nan_to_num(1 - unshared).clip(0, 1),
        )


def _tested_direction(z: np.ndarray, side: str) -> np.ndarray | float:
    """The sign of the tail that is tested. For a two-sided test it is the sign of z."""
    if side == "two-sided":
        return np.sign(z)
    return -1.0 if side == "less" else 1.0


def _slab_extra(slab: Slab) -> Extra:
    """The variance that an estimate gains if it does hold a rare off-target effect.

    Genes differ in how far a guide can move them. A variance whose standard deviation equals its mean has nu = 6, so
    these moments make the slab Student's t with 6 degrees of freedom, whose scale is the one that was fitted.
    """
    mean = _SLAB_MEAN_OVER_SCALE * np.asarray(slab.variance, dtype=float)
    return Extra(variance=mean, uncertainty=mean**2, shared=mean)


def moderated_scores(z: np.ndarray, variance: np.ndarray, extra: Extra) -> np.ndarray:
    """The signed normal scores of moderated t tests. Each estimate is z sqrt(v), where v is its `variance`."""
    with np.errstate(divide="ignore", invalid="ignore"):
        total = variance + extra.variance
        chi_square = z**2 * variance / total
        t_squared, freedom = _as_fisher(chi_square, extra.uncertainty / total**2)
        scores = np.sqrt(_bartlett(t_squared, 1, freedom))
    # With few degrees of freedom, that approximation gives way to the exact tail of t^2 ~ F(1, nu).
    few = np.flatnonzero(freedom < _NEARLY_NORMAL)
    log_pvalues = _fisher_log_tails(t_squared[few], np.ones(few.size), freedom[few])
    scores[few] = normal_scores(log_pvalues)
    return np.sign(z) * scores


def moderated_log_tails(chi_square: np.ndarray, freedom: np.ndarray, relative_uncertainty: np.ndarray) -> np.ndarray:
    """The log p-values of moderated F tests. None is smaller than that of the chi-square test.

    `chi_square` has statistics with `freedom` degrees of freedom, which were divided by the mean of their variance V.
    `relative_uncertainty` is Var[V] / E[V]^2.
    """
    scaled, residual_freedom = _as_fisher(chi_square, relative_uncertainty)
    log_tails = _fisher_log_tails(scaled, freedom, residual_freedom)
    return np.maximum(log_tails, chi_square_log_tails(chi_square, freedom))


def _as_fisher(chi_square: np.ndarray, relative_uncertainty: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The statistic over the inverse gamma's scale in place of its mean, and the degrees of freedom nu.

    An inverse gamma V has Var[V] / E[V]^2 = 2 / (nu - 4), and its mean is nu / (nu - 2) times its scale.
    """
    freedom = 4 + 2 / np.maximum(relative_uncertainty, 1e-15)
    return chi_square * freedom / (freedom - 2), freedom


def _bartlett(statistic: np.ndarray, freedom: np.ndarray | int, residual_freedom: np.ndarray) -> np.ndarray:
    """Bartlett's (1938) transformation of x = k F(k, nu) to about a chi-square: (nu + k / 2 - 1) log(1 + x / nu).

    Here x is the `statistic`, k is `freedom` and nu is `residual_freedom`.
    """
    return (residual_freedom + freedom / 2 - 1) * np.log1p(statistic / residual_freedom)


def _fisher_log_tails(statistic: np.ndarray, freedom: np.ndarray, residual_freedom: np.ndarray) -> np.ndarray:
    """log P(k F(k, nu) >= statistic), with k and nu as in `_bartlett`.

    That transformation gives the tail where it would underflow, and where nu is so large that it is all but exact.
    """
    from scipy.special import fdtrc

    with np.errstate(divide="ignore", invalid="ignore"):
        log_tails = np.log(fdtrc(freedom, residual_freedom, statistic / freedom))
    far = np.flatnonzero((log_tails < _LEAST_LOG_TAIL) | (residual_freedom > _MOST_FREEDOM_OF_F))
    chi_square = _bartlett(statistic[far], freedom[far], residual_freedom[far])
    log_tails[far] = chi_square_log_tails(chi_square, freedom[far])
    return log_tails
