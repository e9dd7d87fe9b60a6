"""The joint distribution of relatives' genotypes, from how related each pair is. SPAGRM resamples it (docs/methods.md).

A pair's *relatedness* is its entry of the GRM, twice the kinship coefficient. If it shares one allele identical by
descent (IBD) with the chance k1, and both with the chance k2, that is r = k1 / 2 + k2.

Pairs alone do not fix the joint distribution, so the one of greatest entropy with those pairs is taken, by iterative
proportional fitting (Deming and Stephan 1940). For a rare allele that is exact for two relatives, for siblings, and for
parents with their children.

An array "for each pair" lists a family's pairs in the order of `itertools.combinations`.
"""

from functools import cache
from itertools import combinations, product

import numpy as np
from scipy import sparse

LARGEST_FAMILY = 8
"""A family of this size has 255 subsets, and each further member doubles them."""
_LEAST_RELATED = 0.04
"""About half that of fourth-degree relatives. Weaker links count only in the variance."""
_LEAST_FOR_TWINS = 2**-0.5
_LEAST_FOR_FIRST_DEGREE = 2**-1.5
"""These two limits lie halfway, on a log scale, between the degrees of relationship."""
_PATTERN_DECIMALS = 2
"""Families whose relatedness agrees to this many decimals share one fit."""
_ALLELE_SWEEPS = 150
_GENOTYPE_SWEEPS = 30
"""Rounds of proportional fitting over all pairs. A family of two needs only one."""
_LEAST_MASS = 1e-200
"""Added before each scaling. Pairs that contradict one another must not empty a cell for good."""
_GENOTYPES = 3
"""0, 1 or 2 copies of the allele."""


def families(relatedness: sparse.csr_array) -> list[np.ndarray]:
    """Divide the samples into families. Returns an array of families x members for each size, from the smallest up.

    Links join families from the strongest down, as in single-linkage clustering, unless the result would be over
    LARGEST_FAMILY. So a larger family is cut at its weakest links. An unrelated sample is a family of one.
    """
    links = sparse.triu(relatedness, 1, format="coo")
    n_strong = np.count_nonzero(links.data >= _LEAST_RELATED)
    strongest = np.argsort(-links.data, kind="stable")[:n_strong]
    pairs = zip(links.row[strongest].tolist(), links.col[strongest].tolist(), strict=True)

    # The members of a family all refer to one list.
    family_of = [[sample] for sample in range(relatedness.shape[0])]
    for one, other in pairs:
        if family_of[one] is family_of[other]:
            continue
        joined = family_of[one] + family_of[other]
        if len(joined) <= LARGEST_FAMILY:
            for sample in joined:
                family_of[sample] = joined

    by_size: dict[int, list[list[int]]] = {}
    for sample, members in enumerate(family_of):
        if members[0] == sample:  # so that each family is listed once
            by_size.setdefault(len(members), []).append(sorted(members))
    return [np.array(by_size[size]) for size in sorted(by_size)]


def within(matrix: sparse.csr_array, members: np.ndarray) -> np.ndarray:
    """Families x pairs: the matrix's entry for each pair within each row of `members` (families x members)."""
    n_families, size = members.shape
    first, second = np.triu_indices(size, 1)
    if first.size == 0:
        return np.empty((n_families, 0))
    rows = members[:, first].ravel()
    columns = members[:, second].ravel()
    return np.asarray(matrix[rows, columns]).reshape(n_families, -1)


@cache
def subsets(size: int) -> np.ndarray:
    """Subsets x members: whether each member of a family is in each subset. The empty subset is left out."""
    memberships = list(product((False, True), repeat=size))
    return np.array(memberships[1:])


def founder_alleles(relatedness: np.ndarray, size: int) -> np.ndarray:
    """Families x subsets: how many of the founders' alleles are expected to reach exactly that subset of the members.

    `relatedness` is families x pairs, for families of this size. Each member has two alleles, and a pair with
    relatedness r shares 2 r of them. So the subsets with both of a pair must total 2 r, and those with a given one of
    them but not the other 2 - 2 r. Those totals are scaled to their targets in turn.
    """
    rounded = np.clip(relatedness, 0, 1).round(_PATTERN_DECIMALS)
    patterns, pattern_of_family = np.unique(rounded, axis=0, return_inverse=True)
    is_member = subsets(size)
    # The start is uniform, and already gives each member two alleles.
    subsets_of_a_member = 2 ** (size - 1)
    expected = np.full((len(is_member), len(patterns)), 2 / subsets_of_a_member)

    sweeps = _ALLELE_SWEEPS if size > 2 else 1
    for _ in range(sweeps):
        for pair, (i, j) in enumerate(combinations(range(size), 2)):
            has_first = is_member[:, i]
            has_second = is_member[:, j]
            shared = 2 * patterns[:, pair]
            _scale_to_total(expected, has_first & has_second, shared)
            _scale_to_total(expected, has_first & ~has_second, 2 - shared)
            _scale_to_total(expected, ~has_first & has_second, 2 - shared)
    return expected.T[pattern_of_family.ravel()]


def _scale_to_total(expected: np.ndarray, chosen: np.ndarray, totals: np.ndarray) -> None:
    """Scale the `chosen` rows of `expected` (subsets x patterns) in place, so that each column's add to its total."""
    before = expected[chosen] + _LEAST_MASS
    expected[chosen] = before * (totals / before.sum(axis=0))


def assumed_both_shared(relatedness: np.ndarray) -> np.ndarray:
    """Each pair's k2, the chance of sharing two alleles by descent, where only its relatedness r is known.

    Identical twins have k2 = r. First-degree relatives are taken for siblings, with k2 = r / 2. Others have k2 = 0.
    """
    is_twin = relatedness > _LEAST_FOR_TWINS
    is_first_degree = relatedness > _LEAST_FOR_FIRST_DEGREE
    return np.select([is_twin, is_first_degree], [relatedness, relatedness / 2], 0.0)


def joint_genotypes(
    relatedness: np.ndarray, both_shared: np.ndarray, size: int, frequency: float
) -> tuple[np.ndarray, np.ndarray]:
    """One family's 3^size configurations of genotypes, as configurations x members, and their chances.

    `relatedness` and `both_shared` have each pair's r and k2, and `frequency` is the allele's. The chances start as
    those of unrelated samples, and are scaled to each pair's 3 x 3 table in turn.
    """
    p = frequency
    q = 1 - frequency
    hardy_weinberg = np.array([q * q, 2 * p * q, p * p])
    sharing_chances = _sharing_chances(relatedness, both_shared)
    tables = np.tensordot(sharing_chances, _tables_given_sharing(hardy_weinberg, frequency), 1)
    tables = tables.reshape(-1, _GENOTYPES**2)

    configurations = np.array(list(product(range(_GENOTYPES), repeat=size)))
    masses = hardy_weinberg[configurations].prod(axis=1)
    sweeps = _GENOTYPE_SWEEPS if size > 2 else 1
    for _ in range(sweeps):
        for table, (i, j) in zip(tables, combinations(range(size), 2), strict=True):
            cell = _GENOTYPES * configurations[:, i] + configurations[:, j]
            masses = masses + _LEAST_MASS
            margin = np.bincount(cell, masses)
            masses = masses * (table / margin)[cell]
    return configurations.astype(float), masses / masses.sum()


def _sharing_chances(relatedness: np.ndarray, both_shared: np.ndarray) -> np.ndarray:
    """Pairs x 3: the chances k0, k1 and k2 of sharing so many alleles by descent.

    They follow from r = k1 / 2 + k2, once k2 is brought into the range that keeps all three between 0 and 1.
    """
    k2 = np.clip(both_shared, 2 * relatedness - 1, relatedness).clip(0, 1)
    k1 = np.clip(2 * (relatedness - k2), 0, 1 - k2)
    k0 = 1 - k1 - k2
    return np.column_stack([k0, k1, k2])


def _tables_given_sharing(hardy_weinberg: np.ndarray, frequency: float) -> np.ndarray:
    """3 x 3 x 3: the joint distribution of a pair's genotypes, given that it shares 0, 1 or 2 alleles by descent."""
    p = frequency
    q = 1 - frequency
    sharing_none = np.outer(hardy_weinberg, hardy_weinberg)
    # Given the shared allele (a row), the two genotypes are independent: each adds one more allele to it.
    given_allele = np.array([[q, p, 0], [0, q, p]])
    sharing_one = (given_allele.T * [q, p]) @ given_allele
    sharing_both = np.diag(hardy_weinberg)
    return np.array([sharing_none, sharing_one, sharing_both])
