"""The null distribution of each study's score, rebuilt from its summary statistics (after Dey et al. 2019).

A study of a binary trait that gives its number of cases and its allele frequency is *counted*. Its score is taken as

    S = sum_g a_g (Y_g - n_g p),    Y_g ~ Binomial(n_g, p)

where n_g samples have g = 0, 1 or 2 minor alleles, Y_g of them are cases, a_g is their centred genotype, and p is the
probability of being a case. Any other study's score is taken as Normal(0, 1 / error^2), with the standard error of its
effect.

`column` holds the studies' numbers. Its arrays are variants x studies, with NaN for a number that a study lacks:

    n, n_cases                 the numbers of samples and of cases
    alleles                    the number of alleles in those samples: 2 n, or fewer if some are haploid
    effect_allele_frequency
    beta, standard_error       the effect and its error
    log_p                      the natural logarithm of the p-value
    statistic, z               the score and its z-score, as reported. (statistic / z)^2 is the score's variance.
    info                       the imputation quality
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyspacrt.kernels.variants.meta import BLUR
from pyspacrt.tails.approximate.sum_block import SumBlock, in_blocks
from pyspacrt.tails.laws.standard import Binomial, rarer_chance

RELIABLE_EVENTS = 5.0, 50.0
"""Between these numbers of cases expected among its carriers, a study's standard error goes from unused to reliable.
With fewer it depends on the outcomes, and to weigh by it would favour chance effects. The score's variance stands for
that number: for a rare variant and a rare disease, it is about n_1 p."""
_COINS = np.linspace(0.7, 1.3, 8)
"""The relative weights of the *coins*: Binomial(_TOSSES, 1/2) terms whose sum stands for a normal term, so that all the
terms of a summed score have one `Binomial` law."""
_TOSSES = 1e10
"""The coins' log tail is short of the normal one by z^4 / (12 x all their trials), which is 1 at z = 1,000."""
_N_CLASSES = 3
"""The number of genotypes: 0, 1 or 2 minor alleles."""
_LARGEST_BERNOULLI_VARIANCE = 0.25


@dataclass(frozen=True)
class Laws:
    """The null distributions of the studies' scores, for some variants."""

    class_sizes: np.ndarray
    """Variants x studies x 3: n_g. They are 0 for a study that is not counted."""
    weights: np.ndarray
    """Variants x studies x 3: a_g, as copies of the effect allele."""
    chance: np.ndarray
    """Variants x studies: p."""
    normal: np.ndarray
    """Variants x studies: the variance of a score that is taken as normal. It is 0 for a counted study."""

    @cached_property
    def variances(self) -> np.ndarray:
        """Variants x studies: sum n_g a_g^2 p (1 - p), the variance of a counted study's score. It is 0 for others."""
        return _sums_of_squares(self.class_sizes, self.weights) * self.chance * (1 - self.chance)

    def third_moments(self) -> np.ndarray:
        """For each variant, sum n_g |a_g|^3 p (1 - p) over the studies.

        It bounds the sum of the samples' absolute third central moments, which is the numerator of Lyapunov's ratio.
        """
        cubes = self.weights * self.weights * np.abs(self.weights)
        outcome_variances = self.chance * (1 - self.chance)
        return np.einsum("vsg,vsg,vs->v", self.class_sizes, cubes, outcome_variances)

    def take(self, variants: np.ndarray) -> "Laws":
        return Laws(
            class_sizes=self.class_sizes[variants],
            weights=self.weights[variants],
            chance=self.chance[variants],
            normal=self.normal[variants],
        )

    def terms(self, variants: np.ndarray) -> tuple[Binomial, np.ndarray]:
        """The terms of these variants' summed scores, one variant after the other: their law, and their weights.

        A variant has three terms for each study, and then the coins. Those have the variance of the studies that are
        not counted, plus BLUR^2: the small normal term with which `kernels.variants.meta` smooths a discrete score.
        """
        n_variants = variants.size
        study_trials = self.class_sizes[variants].reshape(n_variants, -1)
        study_chances = np.repeat(self.chance[variants], _N_CLASSES, axis=1)
        study_weights = self.weights[variants].reshape(n_variants, -1)

        normal_variance = BLUR**2 + self.normal[variants].sum(axis=1)
        coin_variance = _TOSSES / 4 * _COINS @ _COINS
        coin_weights = np.outer(np.sqrt(normal_variance / coin_variance), _COINS)
        coin_trials = np.full(coin_weights.shape, _TOSSES)
        coin_chances = np.full(coin_weights.shape, 0.5)

        trials = np.hstack([study_trials, coin_trials])
        chances = np.hstack([study_chances, coin_chances])
        weights = np.hstack([study_weights, coin_weights])
        return Binomial(trials.ravel(), chances.ravel()), weights.ravel()

    def blocks(self, variants: np.ndarray) -> Iterator[tuple[np.ndarray, SumBlock]]:
        """Some of these variants at a time, with their `terms`, for the saddlepoint and exact tails of the ladder."""
        terms_each = self.class_sizes[0].size + _COINS.size
        for some in in_blocks(variants, terms_each):
            law, weights = self.terms(some)
            bounds = terms_each * np.arange(some.size + 1)
            yield some, SumBlock(law, weights, bounds)


def laws_of_calls(column: Mapping[str, np.ndarray]) -> Laws:
    """The null distributions that the scores would have if all the genotypes were hard calls.

    A study is counted for a variant if it has cases and controls, both alleles, and over two samples. A study that is
    not gets no binomial terms, and a normal one in their place. `genotype_spreads` then allows for dosages.
    """
    n = column["n"]
    precisions = _precisions(column["standard_error"])
    if np.isnan(column["n_cases"]).all():
        nothing = np.zeros((*n.shape, _N_CLASSES))
        return Laws(class_sizes=nothing, weights=nothing, chance=np.full(n.shape, 0.5), normal=precisions)

    frequency = column["effect_allele_frequency"]
    case_share = column["n_cases"] / n
    has_both_outcomes = (case_share > 0) & (case_share < 1)
    has_both_alleles = np.minimum(frequency, 1 - frequency) > 0
    is_counted = has_both_outcomes & has_both_alleles & (n > 2)

    class_sizes, weights = _genotype_classes(n, column["alleles"], frequency)
    class_sizes = np.where(is_counted[..., None], class_sizes, 0)
    weights = np.where(is_counted[..., None], weights, 0)
    chance = _case_probabilities(column, case_share, _sums_of_squares(class_sizes, weights))
    return Laws(
        class_sizes=class_sizes,
        weights=weights,
        chance=np.where(is_counted, chance, 0.5),
        normal=np.where(is_counted, 0, precisions),
    )


def _case_probabilities(column: Mapping[str, np.ndarray], case_share: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """p, which is the study's `case_share` unless it reports the variance of its score.

    pyspacrt's results and SAIGE's do, and that shows the carriers' probability of being cases. p then solves
    variance = p (1 - p) squares, where `squares` is sum n_g a_g^2, on the same side of a half as the share. It is a
    half if the variance is too large for any p.
    """
    score_variance = (column["statistic"] / column["z"]) ** 2
    reported = score_variance / squares
    outcome_variance = np.where(reported > 0, reported, case_share * (1 - case_share))
    rarer = rarer_chance(np.minimum(outcome_variance, _LARGEST_BERNOULLI_VARIANCE))
    return np.where(case_share > 0.5, 1 - rarer, rarer)


def _genotype_classes(n: np.ndarray, alleles: np.ndarray, frequency: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """n_g by Hardy-Weinberg equilibrium, and a_g. Both are variants x studies x 3.

    `frequency` is the effect allele's. With fewer than 2 n `alleles`, some of the n samples are haploid. A haploid
    carrier has the genotype 2, as in an association test, and so joins the homozygotes.
    """
    minor = np.minimum(frequency, 1 - frequency)
    haploid = np.clip(2 * n - alleles, 0, n)
    homozygous = np.rint((n - haploid) * minor**2)
    hemizygous = np.rint(haploid * minor)
    with_two = homozygous + hemizygous

    # The heterozygotes have the other minor alleles. There is at least one, unless a haploid sample is a carrier.
    other_minor_alleles = np.rint(alleles * minor - 2 * homozygous - hemizygous)
    fewest_heterozygotes = hemizygous == 0
    with_one = np.maximum(other_minor_alleles, fewest_heterozygotes)
    with_none = np.maximum(np.rint(n) - with_one - with_two, 0)
    class_sizes = np.stack([with_none, with_one, with_two], axis=2)

    mean_copies = (with_one + 2 * with_two) / n
    # Where the effect allele is the major one, a further minor allele is one effect allele fewer.
    signs = np.where(frequency > 0.5, -1, 1)
    weights = (np.arange(_N_CLASSES) - mean_copies[..., None]) * signs[..., None]
    return class_sizes, weights


def _sums_of_squares(class_sizes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Variants x studies: sum n_g a_g^2."""
    return np.einsum("vsg,vsg,vsg->vs", class_sizes, weights, weights)


def _precisions(errors: np.ndarray) -> np.ndarray:
    """1 / error^2, which is the variance of the score; or 0 where there is no error."""
    return np.where(errors > 0, 1 / (errors * errors), 0)


def genotype_spreads(laws: Laws, column: Mapping[str, np.ndarray]) -> np.ndarray:
    """Variants x studies: the standard deviation of each study's genotypes, over that of the hard calls in `laws`.

    It is under 1 for uncertain dosages, and over 1 for males' X if `laws` took them as diploid. Its square has two
    estimates: the imputation quality, and the score's variance 1 / error^2 over that in `laws`. Their geometric mean is
    taken, with the weight `trust` on the second. That goes from 0 to 1 as the smaller of the two variances crosses
    RELIABLE_EVENTS, linearly in its logarithm. The spread is 1 for a study that is not counted.
    """
    variances = laws.variances
    reported_variances = column["standard_error"] ** -2.0
    quality = np.where(column["info"] > 0, np.minimum(column["info"], 1), 1)
    events = np.minimum(variances, reported_variances)
    trust = np.nan_to_num(np.interp(np.log(events), np.log(RELIABLE_EVENTS), [0, 1]))
    spreads = np.sqrt(quality ** (1 - trust) * (reported_variances / variances) ** trust)

    # A study that reports its score's variance outright, as (statistic / z)^2, already has it in `laws`.
    reports_variance = np.abs(column["statistic"] / column["z"]) > 0
    is_counted = spreads * variances > 0
    return np.where(is_counted & ~reports_variance, spreads, 1)
