"""Tests that allow for a further variance, which is itself uncertain.

An estimate has the variance V = v + extra, where v is what its cells explain. V is given the inverse gamma distribution
with its mean and variance, which makes the test a moderated t or F test (Smyth 2004; Satterthwaite 1946):

    nu = 4 + 2 E[V]^2 / Var[V],    t = estimate / sqrt(E[V] (nu - 2) / nu)
"""

from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.tails.saddlepoint import log_normal_tails
from pyspacrt.screen.noise.off_targets import Slab
from pyspacrt.tails.sides import LOG_TWO, chi_square_log_tails, normal_scores

_NEARLY_NORMAL = 100
"""Past so many degrees of freedom, Bartlett's approximation of an F tail is within 1% down to 1e-12."""


class Extra(NamedTuple):
    """The variance that random effects add to each of some estimates."""

    variance: np.ndarray
    uncertainty: np.ndarray
    """The variance of that variance."""
    shared: np.ndarray
    """The part that a replicate screen of the same library would have too."""

    @classmethod
    def systematic(cls, variance: np.ndarray) -> "Extra":
        """One that is known, and the same in every replicate."""
        return cls(variance, np.zeros_like(variance), variance)

    def plus(self, other: "Extra") -> "Extra":
        """The sum of two that were estimated independently."""
        return Extra(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))

    def times(self, factor: np.ndarray) -> "Extra":
        return Extra(self.variance * factor, self.uncertainty * factor**2, self.shared * factor)


class SampleContrast(NamedTuple):
    """An estimate that weighs samples by their precision, and not by their cells. It is NaN where there is none."""

    z: np.ndarray
    """The estimate over the root of `variance`."""
    variance: np.ndarray
    """What its cells explain."""
    extra: Extra


class Widened(NamedTuple):
    log_pvalue: np.ndarray
    replicate_correlation: np.ndarray
    """Of the test's normal score with that of a like screen of the same library, where the target does nothing."""


class Noise(NamedTuple):
    """What the noise model says of some tests."""

    extra: Extra
    """For the estimate from the cells."""
    by_samples: SampleContrast | None = None
    slab: Slab | None = None

    @property
    def total(self) -> Extra:
        """With the mean and the variance of the slab's part."""
        if self.slab is None:
            return self.extra
        chance, variance = self.slab
        return self.extra.plus(Extra(chance * variance, chance * (1 - chance) * variance**2, chance * variance))

    def widened(self, cell_log_pvalue: np.ndarray, z: np.ndarray, variance: np.ndarray, side: str) -> Widened:
        """From the cells' own test: its log p-value, its z for the sign, and the variance of its estimate.

        The cells' p-value has the sum's skew and steps in it, so its normal score stands in for z. No result is
        stronger than the cells' own, which keeps a sparse gene's normal approximation by samples in check.
        """
        is_two_sided = side == "two-sided"
        direction = np.sign(z) if is_two_sided else -1.0 if side == "less" else 1.0
        by_cells = normal_scores(cell_log_pvalue, side)
        scores, extra = by_cells, self.extra
        if samples := self.by_samples:
            is_by_samples = ~np.isnan(samples.z)
            scores = np.where(is_by_samples, direction * samples.z, scores)
            variance = np.where(is_by_samples, samples.variance, variance)
            extra = Extra(*np.where(is_by_samples, samples.extra, extra))

        def log_tails(added: Extra) -> np.ndarray:
            moderated = moderated_scores(scores, variance, added).clip(0 if is_two_sided else -np.inf, by_cells.clip(0))
            return np.minimum(log_normal_tails(moderated) + LOG_TWO * is_two_sided, 0)

        log_pvalue = log_tails(extra)
        with np.errstate(divide="ignore", invalid="ignore"):
            own_share = 1 - extra.shared / (variance + extra.variance)
            if self.slab:
                # Genes differ in how far a guide can move them. These moments make the slab Student's t with 6 degrees
                # of freedom, whose scale is the one that was fitted.
                rare = Extra(*np.ones((3, 1))).times(1.5 * self.slab.variance)
                with_slab = np.log(self.slab.chance) + log_tails(extra.plus(rare))
                without, log_pvalue = (
                    log_pvalue,
                    np.logaddexp(np.log1p(-self.slab.chance) + log_pvalue, with_slab).clip(max=0),
                )
                # What the slab takes from a score, it takes in every replicate.
                own_share *= np.fmin(normal_scores(log_pvalue, side) / normal_scores(without, side), 1) ** 2
        is_changed = (cell_log_pvalue < 0) & (extra.variance > 0) & ~np.isnan(log_pvalue)
        return Widened(np.where(is_changed, log_pvalue, cell_log_pvalue), np.nan_to_num(1 - own_share).clip(0, 1))


def moderated_scores(z: np.ndarray, variance: np.ndarray, extra: Extra) -> np.ndarray:
    """The normal scores of the moderated t tests of estimates that are z times the root of `variance`."""
    with np.errstate(divide="ignore", invalid="ignore"):
        total = variance + extra.variance
        t_squared, freedom = _as_fisher(z**2 * variance / total, extra.uncertainty / total**2)
        scores = np.sqrt(_bartlett(t_squared, 1, freedom))
    few = np.flatnonzero(freedom < _NEARLY_NORMAL)
    scores[few] = normal_scores(_fisher_log_tails(t_squared[few], np.ones(few.size), freedom[few]))
    return np.sign(z) * scores


def moderated_log_tails(chi_square: np.ndarray, freedom: np.ndarray, relative_uncertainty: np.ndarray) -> np.ndarray:
    """Of chi-square statistics that were divided by the mean of their variance V. The last is Var[V] / E[V]^2."""
    scaled, residual_freedom = _as_fisher(chi_square, relative_uncertainty)
    log_tails = _fisher_log_tails(scaled, freedom, residual_freedom)
    return np.maximum(log_tails, chi_square_log_tails(chi_square, freedom))


def _as_fisher(chi_square: np.ndarray, relative_uncertainty: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The statistic over the inverse gamma's scale in place of its mean, and its degrees of freedom nu."""
    freedom = 4 + 2 / np.maximum(relative_uncertainty, 1e-15)
    return chi_square * freedom / (freedom - 2), freedom


def _bartlett(statistic: np.ndarray, freedom: np.ndarray | int, residual_freedom: np.ndarray) -> np.ndarray:
    """Brings `freedom` times an F statistic to the chi-square distribution (Bartlett 1938)."""
    return (residual_freedom + freedom / 2 - 1) * np.log1p(statistic / residual_freedom)


def _fisher_log_tails(statistic: np.ndarray, freedom: np.ndarray, residual_freedom: np.ndarray) -> np.ndarray:
    """Of `freedom` times an F statistic. Where the exact tail underflows, it is Bartlett's."""
    from scipy.special import fdtrc

    with np.errstate(divide="ignore", invalid="ignore"):
        log_tails = np.log(fdtrc(freedom, residual_freedom, statistic / freedom))
    far = np.flatnonzero(log_tails < -600)
    log_tails[far] = chi_square_log_tails(_bartlett(statistic[far], freedom[far], residual_freedom[far]), freedom[far])
    return log_tails
