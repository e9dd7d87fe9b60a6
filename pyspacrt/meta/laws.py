"""The law of each study's score, rebuilt from its counts. Arrays are variants x studies, with NaN for an absent row."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyspacrt.kernels.variants.meta import BLUR
from pyspacrt.tails.approximate.sum_block import SumBlock, in_blocks
from pyspacrt.tails.laws.standard import Binomial

SOUND_EVENTS = 5.0, 50.0
"""Between these numbers of cases expected among its carriers, a study's own standard error goes from unused to sound.
With fewer it depends on the outcomes, and to weigh by it would favour chance effects."""
_COINS = np.linspace(0.7, 1.3, 8)
"""The weights of binomial terms of 400 fair trials each, which stand for a normal term beside the counts."""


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
        return np.einsum("vsg,vsg,vsg->vs", self.people, self.weights, self.weights) * self.chance * (1 - self.chance)

    def third_moments(self) -> np.ndarray:
        """A bound on the absolute ones, summed over the studies."""
        cubes = self.weights * self.weights * np.abs(self.weights)
        return np.einsum("vsg,vsg,vs->v", self.people, cubes, self.chance * (1 - self.chance))

    def take(self, variants: np.ndarray) -> "Laws":
        return Laws(self.people[variants], self.weights[variants], self.chance[variants], self.normal[variants])

    def terms(self, variants: np.ndarray) -> tuple[Binomial, np.ndarray]:
        """The law and the weights of these variants' sums, end to end."""
        spread = np.sqrt((BLUR**2 + self.normal[variants].sum(axis=1)) / (100 * _COINS @ _COINS))
        coins = np.ones((variants.size, _COINS.size))
        trials = np.hstack([self.people[variants].reshape(variants.size, -1), 400 * coins])
        chances = np.hstack([np.repeat(self.chance[variants], 3, axis=1), coins / 2])
        weights = np.hstack([self.weights[variants].reshape(variants.size, -1), np.outer(spread, _COINS)])
        return Binomial(trials.ravel(), chances.ravel()), weights.ravel()

    def blocks(self, variants: np.ndarray) -> Iterator[tuple[np.ndarray, SumBlock]]:
        size = self.people[0].size + _COINS.size
        for run in in_blocks(variants, size):
            yield run, SumBlock(*self.terms(run), size * np.arange(run.size + 1))


def laws_of_calls(column: Mapping[str, np.ndarray]) -> Laws:
    """As if the genotypes were diploid calls."""
    n = column["n"]
    if np.isnan(column["n_cases"]).all():
        nobody = np.zeros((*n.shape, 3))
        return Laws(nobody, nobody, np.full(n.shape, 0.5), _precisions(column["standard_error"]))
    frequency = column["effect_allele_frequency"]
    share = column["n_cases"] / column["n"]
    minor = np.minimum(frequency, 1 - frequency)
    is_counted = (share > 0) & (share < 1) & (minor > 0) & (n > 2)
    both = np.rint(n * minor**2)
    one = np.maximum(np.rint(2 * n * minor - 2 * both), 1)
    people = np.where(is_counted[..., None], np.stack([np.maximum(np.rint(n) - one - both, 0), one, both], axis=2), 0)
    weights = (np.arange(3) - ((one + 2 * both) / n)[..., None]) * np.where(frequency > 0.5, -1, 1)[..., None]
    weights = np.where(is_counted[..., None], weights, 0)
    # Our own results and SAIGE's have the score's variance, which shows the carriers' own chance of being cases.
    shown = (column["statistic"] / column["z"]) ** 2 / np.einsum("vsg,vsg,vsg->vs", people, weights, weights)
    variance = np.minimum(np.where(shown > 0, shown, share * (1 - share)), 0.25)
    rarer = 2 * variance / (1 + np.sqrt(1 - 4 * variance))
    chance = np.where(is_counted, np.where(share > 0.5, 1 - rarer, rarer), 0.5)
    return Laws(people, weights, chance, np.where(is_counted, 0, _precisions(column["standard_error"])))


def _precisions(errors: np.ndarray) -> np.ndarray:
    return np.where(errors > 0, 1 / (errors * errors), 0)


def genotype_spreads(laws: Laws, column: Mapping[str, np.ndarray]) -> np.ndarray:
    """Each study's genotypes' spread over that of calls: less for uncertain dosages, and more for males' X."""
    variances = laws.variances
    own_variances = column["standard_error"] ** -2.0
    quality = np.where(column["info"] > 0, np.minimum(column["info"], 1), 1)
    events = np.minimum(variances, own_variances)
    trust = np.nan_to_num(np.interp(np.log(events), np.log(SOUND_EVENTS), [0, 1]))
    spreads = np.sqrt(quality ** (1 - trust) * (own_variances / variances) ** trust)
    has_own_variance = np.abs(column["statistic"] / column["z"]) > 0
    return np.where(has_own_variance | ~(spreads * variances > 0), 1, spreads)
