"""The joint law of relatives' genotypes, from how related each pair is.

Pairs alone do not fix it, so the law of greatest entropy with those pairs is taken, by iterative proportional fitting.
For a rare allele that is exact for two people, for siblings, and for parents with their children.
"""

from functools import cache
from itertools import combinations, product

import numpy as np
from scipy import sparse

LARGEST_FAMILY = 8
_LEAST_RELATED = 0.04
"""About half that of fourth-degree relatives. Weaker links count only in the variance."""
_SWEEPS = 150


def families(relatedness: sparse.csr_array) -> list[np.ndarray]:
    """For each size, families x members. A larger family is cut at its weakest links."""
    links = sparse.triu(relatedness, 1, format="coo")
    strongest = np.argsort(-links.data, kind="stable")[: np.count_nonzero(links.data >= _LEAST_RELATED)]
    family_of = [[person] for person in range(relatedness.shape[0])]
    for one, other in zip(links.row[strongest].tolist(), links.col[strongest].tolist(), strict=True):
        if (
            family_of[one] is not family_of[other]
            and len(joined := family_of[one] + family_of[other]) <= LARGEST_FAMILY
        ):
            for person in joined:
                family_of[person] = joined
    by_size: dict[int, list[list[int]]] = {}
    for person, members in enumerate(family_of):
        if members[0] == person:
            by_size.setdefault(len(members), []).append(sorted(members))
    return [np.array(by_size[size]) for size in sorted(by_size)]


def within(matrix: sparse.csr_array, members: np.ndarray) -> np.ndarray:
    """Families x pairs: the matrix's entries, for the pairs in the order of `itertools.combinations`."""
    first, second = np.triu_indices(members.shape[1], 1)
    if first.size == 0:
        return np.empty((len(members), 0))
    return np.asarray(matrix[members[:, first].ravel(), members[:, second].ravel()]).reshape(len(members), -1)


@cache
def subsets(size: int) -> np.ndarray:
    """Subsets x members: every subset but the empty one."""
    return np.array(list(product((False, True), repeat=size))[1:])


def founder_alleles(relatedness: np.ndarray, size: int) -> np.ndarray:
    """Families x subsets: how many of the founders' alleles are expected to reach exactly that subset.

    Each person has two alleles, and a pair with relatedness r shares 2 r of them.
    """
    patterns, pattern_of = np.unique(np.clip(relatedness, 0, 1).round(2), axis=0, return_inverse=True)
    has = subsets(size)
    expected = np.full((len(has), len(patterns)), 2 / 2 ** (size - 1))
    for _ in range(_SWEEPS if size > 2 else 1):
        for pair, (i, j) in enumerate(combinations(range(size), 2)):
            both = 2 * patterns[:, pair]
            cells = (
                (has[:, i] & has[:, j], both),
                (has[:, i] & ~has[:, j], 2 - both),
                (~has[:, i] & has[:, j], 2 - both),
            )
            for rows, wanted in cells:
                before = expected[rows] + 1e-200  # Pairs that contradict one another must not empty a cell for good.
                expected[rows] = before * (wanted / before.sum(axis=0))
    return expected.T[pattern_of.ravel()]


def assumed_both_shared(relatedness: np.ndarray) -> np.ndarray:
    """The chance of sharing two alleles by descent: first-degree relatives are taken for siblings, others share one."""
    # The limits lie halfway, on a log scale, between the degrees of relationship.
    is_twin = relatedness > 2**-0.5
    is_first_degree = relatedness > 2**-1.5
    return np.select([is_twin, is_first_degree], [relatedness, relatedness / 2], 0.0)


def joint_genotypes(
    relatedness: np.ndarray, both_shared: np.ndarray, size: int, frequency: float
) -> tuple[np.ndarray, np.ndarray]:
    """One family's 3^size outcomes, as outcomes x members, and their chances. The arrays have a value a pair."""
    p = frequency
    q = 1 - frequency
    alone = np.array([q * q, 2 * p * q, p * p])
    given_shared = np.array([[q, p, 0], [0, q, p]])
    sharing_one = given_shared.T * [q, p] @ given_shared
    by_sharing = np.array([np.outer(alone, alone), sharing_one, np.diag(alone)])
    two = np.clip(both_shared, 2 * relatedness - 1, relatedness).clip(0, 1)
    one = np.clip(2 * (relatedness - two), 0, 1 - two)
    sharing_chances = np.column_stack([1 - one - two, one, two])
    tables = np.tensordot(sharing_chances, by_sharing, 1).reshape(-1, 9)
    outcomes = np.array(list(product(range(3), repeat=size)))
    masses = alone[outcomes].prod(axis=1)
    for _ in range(30 if size > 2 else 1):
        for table, (i, j) in zip(tables, combinations(range(size), 2), strict=True):
            cell = 3 * outcomes[:, i] + outcomes[:, j]
            masses = (masses + 1e-200) * (table / np.bincount(cell, masses + 1e-200))[cell]
    return outcomes.astype(float), masses / masses.sum()
