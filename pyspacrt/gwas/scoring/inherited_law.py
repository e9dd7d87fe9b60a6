"""The law of sum(residual x genotype) when the genotypes are redrawn, family by family.

Every subset of a family is listed, with the number of founders' alleles that reach just that subset. Each such allele
is the variant with the variant's frequency, and then adds the subset's total residual. That has the exact variance at
any frequency. Its tail is exact as the frequency goes to 0, and errs on the long side for a common variant, so a
family that dominates such a variant's score has all its genotypes listed instead.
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
_COMMON = 0.02
_DOMINANT_SHARE, _LISTED_SHARE, _LARGEST_LISTED = 0.05, 0.005, 5
"""If one family holds the first share of the variance, those that hold the second and are this small are listed."""
_REST_WEIGHTS = np.linspace(0.5, 1.5, 128)


class _Alleles(NamedTuple):
    """Founders' alleles, by what they add to the score."""

    weight: np.ndarray
    expected: np.ndarray
    stratum: np.ndarray

    def take(self, chosen: np.ndarray | int) -> "_Alleles":
        return _Alleles(self.weight[chosen], self.expected[chosen], self.stratum[chosen])

    def binned(self, width: float) -> "_Alleles":
        """Those of one stratum whose weights are within `width` become one, at their mean."""
        codes = np.rint(self.weight / width) * (self.stratum.max() + 1) + self.stratum
        _, first, bins = np.unique(codes, return_index=True, return_inverse=True)
        count = np.bincount(bins, self.expected)
        mean_weight = np.bincount(bins, self.expected * self.weight) / count
        return _Alleles(mean_weight, count, self.stratum[first])

    def cumulants(self, frequencies: np.ndarray) -> np.ndarray:
        """The second and the third of their total, at each stratum's frequency."""
        frequency = frequencies[self.stratum]
        variances = self.expected * frequency * (1 - frequency) * self.weight**2
        return np.array([variances.sum(), variances @ (self.weight * (1 - 2 * frequency))])


class _Family(NamedTuple):
    members: np.ndarray
    alleles: _Alleles
    relatedness: np.ndarray
    both_shared: np.ndarray


def _alleles_of(residuals: np.ndarray, strata: np.ndarray, pairs: np.ndarray) -> _Alleles:
    """Families x subsets, from families x members. `pairs` has their relatedness."""
    size = residuals.shape[1]
    is_member = inheritance.subsets(size)
    # A subset has the allele frequency of its member with the largest residual.
    sizes_in_subset = (np.abs(residuals)[:, None, :] + 1e-300) * is_member
    leaders = sizes_in_subset.argmax(axis=2)
    return _Alleles(
        weight=residuals @ is_member.T,
        expected=inheritance.founder_alleles(pairs, size),
        stratum=np.take_along_axis(strata, leaders, axis=1),
    )


class InheritedLaw:
    """`both_shared` has 1 + the chance of sharing two alleles for the pairs where that is known."""

    def __init__(
        self, residual: np.ndarray, strata: np.ndarray, relatedness: sparse.csr_array, both_shared: sparse.csr_array
    ) -> None:
        self._residual, self._strata = residual, strata
        self._listed: list[_Family] = []
        parts = []
        total = residual @ (relatedness @ residual)
        largest = 0.0
        for members in inheritance.families(relatedness):
            pairs = inheritance.within(relatedness, members)
            alleles = _alleles_of(residual[members], strata[members], pairs)
            parts.append(alleles.take(alleles.expected > 1e-9))
            shares = (alleles.expected * alleles.weight**2).sum(axis=1) / (2 * total)
            largest = max(largest, shares.max())
            is_small = members.shape[1] <= _LARGEST_LISTED
            for k in np.flatnonzero(is_small & (shares >= _LISTED_SHARE)).tolist():
                known = inheritance.within(both_shared, members[k : k + 1])[0]
                both = np.where(known > 0, known - 1, inheritance.assumed_both_shared(pairs[k]))
                self._listed.append(_Family(members[k], alleles.take(k), pairs[k], both))
        self._listed = self._listed if largest >= _DOMINANT_SHARE else []
        every = _Alleles(*map(np.concatenate, zip(*parts, strict=True)))
        self.resolution = float(np.abs(every.weight).max()) / _BINS
        self._alleles = every.binned(self.resolution)

    def moments(self, power: int, absolute: bool = False) -> np.ndarray:
        """For each stratum, the mean of weight^power for an allele of one of its people."""
        weight, count, stratum = self._alleles
        sizes = np.bincount(self._strata)
        values = np.abs(weight) if absolute else weight
        return np.bincount(stratum, count * values**power, sizes.size) / (2 * sizes)

    def by_person(self) -> Stratified:
        """What one carrier stands for: the weight of a founder's allele, or 0 where a relative accounts for it."""
        weight, count, stratum = self._alleles
        laws = []
        for k, size in enumerate(np.bincount(self._strata)):
            is_here = stratum == k
            inherited = max(2 * size - count[is_here].sum(), 1e-9)
            counts = np.append(count[is_here], inherited)
            values = np.append(weight[is_here], 0)
            laws.append(Categorical(values, counts / counts.sum()))
        return Stratified(laws, self._strata)

    def chance_of_one_beyond(self, s: float, frequencies: np.ndarray) -> float:
        """That some allele alone adds as much as s, in size."""
        weight, count, stratum = self._alleles
        expected = (count * frequencies[stratum]) @ (np.abs(weight) >= abs(s))
        return float(-np.expm1(-expected))

    def total(self, frequencies: np.ndarray) -> WeightedSum:
        """At each stratum's frequency of the minor allele."""
        if self._listed and frequencies.min() >= _COMMON and frequencies.max() < 1:
            return self._with_listed_families(frequencies)
        weight, count, stratum = self._alleles.take(frequencies[self._alleles.stratum] > 0)
        frequency = frequencies[stratum]
        trials = np.ceil(count - 1e-6).clip(1)
        # A fraction of an allele becomes a whole one that is rarer, with the same variance.
        variance = frequency * (1 - frequency) * np.minimum(count / trials, 1)
        chance = rarer_chance(variance)
        return WeightedSum(Binomial(trials, np.where(frequency > 0.5, 1 - chance, chance)), weight)

    def _with_listed_families(self, frequencies: np.ndarray) -> WeightedSum:
        """All the other families become two-point terms with their variance and skew."""
        tables = [self._genotypes_of(family, frequencies) for family in self._listed]
        of_all = self._alleles.cumulants(frequencies)
        variance, third = of_all - sum(family.alleles.cumulants(frequencies) for family in self._listed)
        chance, rest = _two_point_terms(max(variance, 1e-6 * of_all[0]), third)
        two_points = np.array([[0.0], [1.0]]), np.array([1 - chance, chance])
        tables += [two_points] * rest.size
        residuals = [self._residual[family.members] for family in self._listed]
        law = Blocks(*zip(*tables, strict=True))
        return WeightedSum(*law._independent_terms(np.concatenate([*residuals, rest])))

    def _genotypes_of(self, family: _Family, frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Every way in which its members can be genotyped, and the chances of those."""
        frequency = frequencies[self._strata[family.members]].mean()
        return inheritance.joint_genotypes(family.relatedness, family.both_shared, family.members.size, frequency)


def _two_point_terms(variance: float, third: float) -> tuple[float, np.ndarray]:
    """The chance and the weights of Bernoulli terms whose sum has these cumulants. Unequal weights avoid a lattice."""
    squares = np.sum(_REST_WEIGHTS**2)
    cubes = np.sum(_REST_WEIGHTS**3)
    term_skew = np.clip(third / variance**1.5 * squares**1.5 / cubes, -30, 30)
    chance = (1 - term_skew / np.sqrt(term_skew**2 + 4)) / 2
    scale = np.sqrt(variance / (squares * chance * (1 - chance)))
    return chance, _REST_WEIGHTS * scale
