"""SPAGRM's null distribution: that of S = sum r g when the genotypes g are resampled, family by family.

Every subset of a family is listed, with the expected number of founders' alleles that reach just that subset (see
`models.inheritance`). Each such allele is the minor one with the probability f, its frequency, and then adds the
subset's total residual. So

    S = sum over the subsets of (their total residual) x Binomial(their number of alleles, f).

That has the exact variance at any frequency. Its tail is exact as the frequency goes to 0, and errs on the long side
for a common variant. So a family that dominates such a variant's score has all its genotype configurations enumerated
instead. See "SPAGRM" in docs/methods.md.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyspacrt.models import inheritance
from pyspacrt.tails.approximate.weighted_sum import WeightedSum
from pyspacrt.tails.laws.dependent_blocks import Blocks
from pyspacrt.tails.laws.standard import Binomial, Categorical, rarer_chance
from pyspacrt.tails.laws.stratified import Stratified

_BINS = 1024
"""The weights are merged in bins, with so many from 0 to the largest |weight|."""
_COMMON = 0.02
"""Families are enumerated only for a variant that has at least this frequency in every stratum."""
_DOMINANT_SHARE = 0.05
"""Families are enumerated only if one of them holds this share of the score's variance."""
_ENUMERATED_SHARE = 0.005
"""A family is enumerated only if it holds this share of the score's variance."""
_LARGEST_ENUMERATED = 5
"""An enumerated family has at most this many members."""
_NO_ALLELES = 1e-9
"""An expected number of alleles up to this counts as none."""
_COUNT_ROUNDING = 1e-6
"""An expected number that is within this above a whole one is not rounded up to the next."""
_LEAST_REST_SHARE = 1e-6
"""The families that are not enumerated keep at least this share of the variance."""
_REST_WEIGHTS = np.linspace(0.5, 1.5, 128)
"""The relative weights of the Bernoulli terms that stand for those families. They are unequal, to avoid a lattice."""
_LARGEST_TERM_SKEWNESS = 30
"""Such a term's skewness is at most this, so its probability stays about 0.001 or more from 0 and 1."""


class _Alleles(NamedTuple):
    """Kinds of founders' alleles, by what they add to the score. The arrays have an entry for each kind."""

    weight: np.ndarray
    """The total residual of the samples that such an allele reaches."""
    expected: np.ndarray
    """How many such alleles are expected."""
    stratum: np.ndarray
    """The one whose allele frequency they have."""

    def take(self, chosen: np.ndarray | int) -> "_Alleles":
        return _Alleles(self.weight[chosen], self.expected[chosen], self.stratum[chosen])

    @staticmethod
    def joined(parts: list["_Alleles"]) -> "_Alleles":
        return _Alleles(
            weight=np.concatenate([part.weight for part in parts]),
            expected=np.concatenate([part.expected for part in parts]),
            stratum=np.concatenate([part.stratum for part in parts]),
        )

    def binned(self, width: float) -> "_Alleles":
        """Those of one stratum whose weights round to one multiple of `width` become one kind, at their mean weight."""
        stratum_count = self.stratum.max() + 1
        codes = np.rint(self.weight / width) * stratum_count + self.stratum
        _, first, bins = np.unique(codes, return_index=True, return_inverse=True)
        count = np.bincount(bins, self.expected)
        mean_weight = np.bincount(bins, self.expected * self.weight) / count
        return _Alleles(mean_weight, count, self.stratum[first])

    def cumulants(self, frequencies: np.ndarray) -> np.ndarray:
        """The second and the third cumulant of what they add to the score, at each stratum's frequency.

        One allele with the weight w has w^2 f (1 - f) and w^3 f (1 - f) (1 - 2 f).
        """
        frequency = frequencies[self.stratum]
        variances = self.expected * frequency * (1 - frequency) * self.weight**2
        third = variances @ (self.weight * (1 - 2 * frequency))
        return np.array([variances.sum(), third])


class _Family(NamedTuple):
    """One whose genotypes may be enumerated."""

    members: np.ndarray
    alleles: _Alleles
    relatedness: np.ndarray
    """Of each pair of members."""
    both_shared: np.ndarray
    """Each pair's probability of sharing both alleles by descent."""


def _alleles_of(residuals: np.ndarray, strata: np.ndarray, relatedness: np.ndarray) -> _Alleles:
    """The alleles of some families of one size, as families x subsets.

    `residuals` and `strata` are families x members, and `relatedness` is families x pairs.
    """
    size = residuals.shape[1]
    is_member = inheritance.subsets(size)
    # A subset has the allele frequency of its member with the largest residual.
    sizes_in_subset = (np.abs(residuals)[:, None, :] + 1e-300) * is_member
    leaders = sizes_in_subset.argmax(axis=2)
    return _Alleles(
        weight=residuals @ is_member.T,
        expected=inheritance.founder_alleles(relatedness, size),
        stratum=np.take_along_axis(strata, leaders, axis=1),
    )


def _family(members: np.ndarray, alleles: _Alleles, relatedness: np.ndarray, both_shared: sparse.csr_array) -> _Family:
    """With each pair's sharing from `both_shared` where that has it, and otherwise assumed from their relatedness."""
    (known,) = inheritance.within(both_shared, members[None])
    sharing = np.where(known > 0, known - 1, inheritance.assumed_both_shared(relatedness))
    return _Family(members, alleles, relatedness, sharing)


def _list_families(
    residual: np.ndarray, strata: np.ndarray, relatedness: sparse.csr_array, both_shared: sparse.csr_array
) -> tuple[_Alleles, list[_Family]]:
    """All families' alleles, end to end; and the families to enumerate. The arguments are those of `InheritedLaw`.

    The score's variance is f (1 - f) times 2 r' K r, and a family's part of 2 r' K r is its sum of expected x weight^2.
    If some family has a dominant share, all the small families with a notable share are to be enumerated.
    """
    whole_variance = 2 * (residual @ (relatedness @ residual))
    parts = []
    notable = []
    largest_share = 0.0
    # The families of each size are taken together, as an array of families x members.
    for members in inheritance.families(relatedness):
        pairs = inheritance.within(relatedness, members)
        alleles = _alleles_of(residual[members], strata[members], pairs)
        parts.append(alleles.take(alleles.expected > _NO_ALLELES))

        variances = (alleles.expected * alleles.weight**2).sum(axis=1)
        shares = variances / whole_variance
        largest_share = max(largest_share, shares.max())
        if members.shape[1] <= _LARGEST_ENUMERATED:
            for k in np.flatnonzero(shares >= _ENUMERATED_SHARE).tolist():
                family = _family(members[k], alleles.take(k), pairs[k], both_shared)
                notable.append(family)
    enumerated = notable if largest_share >= _DOMINANT_SHARE else []
    return _Alleles.joined(parts), enumerated


class InheritedLaw:
    """The null distribution of one trait's scores, at any allele frequencies.

    `residual` and `strata` have an entry for each sample, and `relatedness` is their GRM with a unit diagonal.
    `both_shared` has 1 + the probability of sharing two alleles, for the pairs where that is known.
    """

    def __init__(
        self, residual: np.ndarray, strata: np.ndarray, relatedness: sparse.csr_array, both_shared: sparse.csr_array
    ) -> None:
        self._residual = residual
        self._strata = strata
        all_alleles, enumerated = _list_families(residual, strata, relatedness, both_shared)
        self._enumerated = enumerated
        """The families whose genotypes are enumerated for a common variant."""
        self.resolution = float(np.abs(all_alleles.weight).max()) / _BINS
        """The width of the bins in which the weights are merged."""
        self._alleles = all_alleles.binned(self.resolution)

    def moments(self, power: int, absolute: bool = False) -> np.ndarray:
        """For each stratum, the mean of weight^power for one of its samples' alleles.

        That is the total over the founders' alleles, divided by twice the number of samples. With `absolute`, it is the
        mean of |weight|^power.
        """
        weight, count, stratum = self._alleles
        sizes = np.bincount(self._strata)
        values = np.abs(weight) if absolute else weight
        totals = np.bincount(stratum, count * values**power, sizes.size)
        return totals / (2 * sizes)

    def by_sample(self) -> Stratified:
        """The distribution of what one carrier adds to the score, within each stratum.

        It is the weight of a founder's allele, or 0 where a relative accounts for the allele.
        """
        weight, count, stratum = self._alleles
        laws = []
        for k, size in enumerate(np.bincount(self._strata)):
            is_here = stratum == k
            inherited = max(2 * size - count[is_here].sum(), _NO_ALLELES)
            counts = np.append(count[is_here], inherited)
            values = np.append(weight[is_here], 0)
            laws.append(Categorical(values, counts / counts.sum()))
        return Stratified(laws, self._strata)

    def chance_of_one_beyond(self, s: float, frequencies: np.ndarray) -> float:
        """The probability that some minor allele alone has a |weight| of at least |s|, at each stratum's frequency.

        The number of such alleles is taken to be Poisson, so that this is 1 - exp(-their expected number).
        """
        weight, count, stratum = self._alleles
        is_beyond = np.abs(weight) >= abs(s)
        expected = (count * frequencies[stratum]) @ is_beyond
        return float(-np.expm1(-expected))

    def total(self, frequencies: np.ndarray) -> WeightedSum:
        """The resampled score, at each stratum's frequency of the minor allele.

        Each kind of allele is a binomial term. Its expected count is rounded up to a whole number of trials, and its
        probability p is lowered so that trials x p (1 - p) = count x f (1 - f).
        """
        is_common = frequencies.min() >= _COMMON and frequencies.max() < 1
        if self._enumerated and is_common:
            return self._with_enumerated_families(frequencies)

        can_occur = frequencies[self._alleles.stratum] > 0
        weight, count, stratum = self._alleles.take(can_occur)
        frequency = frequencies[stratum]
        # A fraction of an allele becomes a whole one that is rarer, with the same variance.
        trials = np.ceil(count - _COUNT_ROUNDING).clip(1)
        variance_a_trial = frequency * (1 - frequency) * np.minimum(count / trials, 1)
        chance = rarer_chance(variance_a_trial)
        chance = np.where(frequency > 0.5, 1 - chance, chance)
        return WeightedSum(Binomial(trials, chance), weight)

    def _with_enumerated_families(self, frequencies: np.ndarray) -> WeightedSum:
        """The score with each enumerated family as one term. Bernoulli terms stand for all the other families.

        Those have the other families' variance and third cumulant.
        """
        outcomes = []
        probabilities = []
        weights = []
        for family in self._enumerated:
            genotypes, chances = self._genotypes_of(family, frequencies)
            outcomes.append(genotypes)
            probabilities.append(chances)
            weights.append(self._residual[family.members])

        of_all = self._alleles.cumulants(frequencies)
        of_enumerated = sum(family.alleles.cumulants(frequencies) for family in self._enumerated)
        variance, third = of_all - of_enumerated
        variance = max(variance, _LEAST_REST_SHARE * of_all[0])
        chance, rest_weights = _bernoulli_terms(variance, third)
        outcomes += [np.array([[0.0], [1.0]])] * rest_weights.size
        probabilities += [np.array([1 - chance, chance])] * rest_weights.size
        weights.append(rest_weights)

        blocks = Blocks(outcomes, probabilities)
        law, term_weights = blocks._independent_terms(np.concatenate(weights))
        return WeightedSum(law, term_weights)

    def _genotypes_of(self, family: _Family, frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The family's genotype configurations, as configurations x members, and their probabilities.

        The allele frequency is the mean of the members'.
        """
        frequency = frequencies[self._strata[family.members]].mean()
        return inheritance.joint_genotypes(family.relatedness, family.both_shared, family.members.size, frequency)


def _bernoulli_terms(variance: float, third: float) -> tuple[float, np.ndarray]:
    """The probability p and the weights of Bernoulli(p) terms whose sum has this variance and third cumulant."""
    squares = np.sum(_REST_WEIGHTS**2)
    cubes = np.sum(_REST_WEIGHTS**3)
    # The sum's skewness is one term's, times cubes / squares^1.5.
    skewness = third / variance**1.5 * squares**1.5 / cubes
    skewness = np.clip(skewness, -_LARGEST_TERM_SKEWNESS, _LARGEST_TERM_SKEWNESS)
    # This inverts a term's skewness, (1 - 2 p) / sqrt(p (1 - p)).
    chance = (1 - skewness / np.sqrt(skewness**2 + 4)) / 2
    scale = np.sqrt(variance / (squares * chance * (1 - chance)))
    return chance, _REST_WEIGHTS * scale
