"""The law of each study's score, rebuilt from its counts. Arrays are variants x studies, with NaN for an absent row."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyspacrt.kernels.variants.meta import BLUR
from pyspacrt.tails.approximate.sum_block import SumBlock, in_blocks
from pyspacrt.tails.laws.standard import Binomial, rarer_chance

SOUND_EVENTS = 5.0, 50.0
"""Between these numbers of cases expected among its carriers, a study's own standard error goes from unused to sound.
With fewer it depends on the outcomes, and to weigh by it would favour chance effects."""
_COINS = np.linspace(0.7, 1.3, 8)
_TOSSES = 1e10
"""The weights and the trials of fair binomial terms, which stand for a normal term beside the counts. Their log tail is
short of the normal one by z^4 / (12 x all their trials), which is 1 at z = 1,000."""


@dataclass(frozen=True)
class Laws:
    """As `kernels.variants.meta` has them. A study that counts no cases has no people; its variance is `normal`."""

    people: np.ndarray
    weights: np.ndarray
    chance: np.ndarray
    normal: np.ndarray

    @cached_property
    def variances(self) -> np.ndarray:
        """Of the counted studies' scores."""
        return _sums_of_squares(self.people, self.weights) * self.chance * (1 - self.chance)

    def third_moments(self) -> np.ndarray:
        """A bound on the absolute ones, summed over the studies."""
        cubes = self.weights * self.weights * np.abs(self.weights)
        return np.einsum("vsg,vsg,vs->v", self.people, cubes, self.chance * (1 - self.chance))

    def take(self, variants: np.ndarray) -> "Laws":
        return Laws(self.people[variants], self.weights[variants], self.chance[variants], self.normal[variants])

    def terms(self, variants: np.ndarray) -> tuple[Binomial, np.ndarray]:
        """The law and the weights of these variants' sums, end to end."""
        count = variants.size
        normal_variance = BLUR**2 + self.normal[variants].sum(axis=1)
        coin_variance = _TOSSES / 4 * _COINS @ _COINS
        coin_weights = np.outer(np.sqrt(normal_variance / coin_variance), _COINS)
        coins = np.ones(coin_weights.shape)
        trials = np.hstack([self.people[variants].reshape(count, -1), _TOSSES * coins])
        chances = np.hstack([np.repeat(self.chance[variants], 3, axis=1), coins / 2])
        weights = np.hstack([self.weights[variants].reshape(count, -1), coin_weights])
        return Binomial(trials.ravel(), chances.ravel()), weights.ravel()

    def blocks(self, variants: np.ndarray) -> Iterator[tuple[np.ndarray, SumBlock]]:
        size = self.people[0].size + _COINS.size
        for run in in_blocks(variants, size):
            yield run, SumBlock(*self.terms(run), size * np.arange(run.size + 1))


def laws_of_calls(column: Mapping[str, np.ndarray]) -> Laws:
    """As if the genotypes were calls."""
    n = column["n"]
    if np.isnan(column["n_cases"]).all():
        nobody = np.zeros((*n.shape, 3))
        return Laws(nobody, nobody, np.full(n.shape, 0.5), _precisions(column["standard_error"]))
    frequency = column["effect_allele_frequency"]
    share = column["n_cases"] / column["n"]
    minor = np.minimum(frequency, 1 - frequency)
    is_counted = (share > 0) & (share < 1) & (minor > 0) & (n > 2)
    people, weights = _genotype_classes(n, column["alleles"], frequency)
    people = np.where(is_counted[..., None], people, 0)
    weights = np.where(is_counted[..., None], weights, 0)
    # Our own results and SAIGE's have the score's variance, which shows the carriers' own chance of being cases.
    score_variance = (column["statistic"] / column["z"]) ** 2
    shown = score_variance / _sums_of_squares(people, weights)
    outcome_variance = np.where(shown > 0, shown, share * (1 - share))
    rarer = rarer_chance(np.minimum(outcome_variance, 0.25))
    chance = np.where(share > 0.5, 1 - rarer, rarer)
    normal = _precisions(column["standard_error"])
    return Laws(people, weights, np.where(is_counted, chance, 0.5), np.where(is_counted, 0, normal))


def _genotype_classes(n: np.ndarray, alleles: np.ndarray, frequency: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How many people have 0, 1 and 2 minor alleles, by Hardy and Weinberg; and their centred effect-allele counts.

    With fewer than 2 n `alleles`, some people are haploid. A test counts their allele twice.
    """
    minor = np.minimum(frequency, 1 - frequency)
    haploid = np.clip(2 * n - alleles, 0, n)
    homozygous, hemizygous = np.rint((n - haploid) * minor**2), np.rint(haploid * minor)
    with_two = homozygous + hemizygous
    with_one = np.maximum(np.rint(alleles * minor - 2 * homozygous - hemizygous), hemizygous == 0)
    with_none = np.maximum(np.rint(n) - with_one - with_two, 0)
    mean = (with_one + 2 * with_two) / n
    signs = np.where(frequency > 0.5, -1, 1)
    centred = (np.arange(3) - mean[..., None]) * signs[..., None]
    return np.stack([with_none, with_one, with_two], axis=2), centred


def _sums_of_squares(people: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.einsum("vsg,vsg,vsg->vs", people, weights, weights)


def _precisions(errors: np.ndarray) -> np.ndarray:
    return np.where(errors > 0, 1 / (errors * errors), 0)


def genotype_spreads(laws: Laws, column: Mapping[str, np.ndarray]) -> np.ndarray:
    """Each study's genotypes' spread over that of calls: less for uncertain dosages, and more for males' X."""
    variances = laws.variances
    reported_variances = column["standard_error"] ** -2.0
    quality = np.where(column["info"] > 0, np.minimum(column["info"], 1), 1)
    events = np.minimum(variances, reported_variances)
    trust = np.nan_to_num(np.interp(np.log(events), np.log(SOUND_EVENTS), [0, 1]))
    # The imputation quality gives way to the reported standard error as that becomes sound.
    spreads = np.sqrt(quality ** (1 - trust) * (reported_variances / variances) ** trust)
    gives_its_variance = np.abs(column["statistic"] / column["z"]) > 0
    return np.where(gives_its_variance | ~(spreads * variances > 0), 1, spreads)
