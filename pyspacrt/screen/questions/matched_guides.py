"""Matching on guides, for tests of interactions: cells with two targets are compared with the same guides singly.

A *variant* of a target is the set of its guides that a cell has, which is nearly always one guide. A *double* is a pair
of variants (a, b), one of each target of a combination. A *single* is one of those variants, without the other target.
The cells with both targets fall into doubles in the shares pi_ab. Without an interaction, their fold change is

    sum_ab pi_ab f_a f_b,

where f_a is that of the single a. The mean over all of a target's guides would not do for f_a, since a double is often
built from the best ones.

This module does the bookkeeping. A gene's counts are summed once over each *column*: the cells of one variant, or of
one double. Every class of every combination is then a signed sum of columns. Where the classes are exclusive (see
`combinations`), a variant's column holds only cells without another target, and is itself a single. Otherwise a single
is its variant's column less those of its doubles.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyspacrt.screen.noise.guide_units import CELL, GUIDE, UNIT, class_loadings, one_hot, row_shares
from pyspacrt.screen.questions.combinations import Combinations

_KEY_BITS = 32
"""Each guide's random key has this many bits."""
_SUM_BITS = 40
"""A variant's code has the sum of its guides' keys in this many low bits, and its target above them."""
_TINY = 1e-300


class Side(NamedTuple):
    """One of the two targets, in every combination."""

    singles: sparse.csr_array
    """Singles x columns: the signed sums that give their cells."""
    combination: np.ndarray
    """For each single, its combination."""
    single: np.ndarray
    """For each double, its single on this side."""

    def of_doubles(self, is_kept: np.ndarray) -> "Side":
        """With only the doubles that are kept, and only their singles."""
        kept_singles, single = np.unique(self.single[is_kept], return_inverse=True)
        return Side(self.singles[kept_singles], self.combination[kept_singles], single)


class Links(NamedTuple):
    """How sums over the columns make the four classes of each combination."""

    targets: np.ndarray
    """2 x combinations: the first and the second target."""
    doubles: np.ndarray
    """For each double, its column."""
    combination: np.ndarray
    """For each double, its combination."""
    sides: tuple[Side, Side]
    not_neither: sparse.csr_array
    """Combinations x columns: the signed sums that give the shared cells with either target.

    The *shared* cells are those that the genes are fitted on: the reference, which has no target, or else all.
    """

    def by_combination(self, combination: np.ndarray) -> sparse.csr_array:
        """Combinations x rows: the matrix that sums rows which belong to these combinations."""
        return sparse.csr_array(one_hot(combination, self.targets.shape[1]).T)

    def class_sums(self, of_shared: np.ndarray, of_columns: np.ndarray) -> np.ndarray:
        """4 x combinations x quantities: their sums in the cells with neither target, the first, the second and both.

        `of_shared` has each quantity's sum over the shared cells, and `of_columns` is columns x quantities.
        """
        neither = of_shared - self.not_neither @ of_columns
        first, second = (self.by_combination(side.combination) @ (side.singles @ of_columns) for side in self.sides)
        both = self.by_combination(self.combination) @ of_columns[self.doubles]
        return np.array([neither, first, second, both])

    def only(self, kept: np.ndarray) -> tuple["Links", np.ndarray]:
        """The links of the `kept` combinations, which are in rising order; and the columns that they still need.

        The new links number their combinations, singles and columns from 0.
        """
        is_kept_double = np.isin(self.combination, kept)
        doubles = self.doubles[is_kept_double]
        not_neither = self.not_neither[kept]
        sides = []
        for side in self.sides:
            rows = np.flatnonzero(np.isin(side.combination, kept))
            combination = np.searchsorted(kept, side.combination[rows])
            single = np.searchsorted(rows, side.single[is_kept_double])
            sides.append(Side(side.singles[rows], combination, single))

        needed = [doubles, not_neither.indices, *(side.singles.indices for side in sides)]
        columns = np.unique(np.concatenate(needed))
        first, second = (side._replace(singles=side.singles[:, columns]) for side in sides)
        links = Links(
            targets=self.targets[:, kept],
            doubles=np.searchsorted(columns, doubles),
            combination=np.searchsorted(kept, self.combination[is_kept_double]),
            sides=(first, second),
            not_neither=not_neither[:, columns],
        )
        return links, columns


class ClassLoadings(NamedTuple):
    """How much of each random effect's variance is left in each combination's contrast; see `noise.guide_units`."""

    of_guides: np.ndarray
    """Combinations x 4: the loadings on the guides' effects, from the three classes that have a target."""
    of_samples: np.ndarray
    """For each combination, the loading of those classes on the samples' effect."""
    reference_guides: np.ndarray
    reference_samples: float
    """The same two for the plain mean of the cells with neither."""

    def summed(self, reference_factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The loadings on guides and on samples of all four classes, with the reference's part times these factors."""
        of_guides = self.of_guides + np.outer(reference_factors, self.reference_guides)
        of_samples = self.of_samples + reference_factors * self.reference_samples
        return of_guides, of_samples


class _Doubles(NamedTuple):
    """An entry for each double."""

    first: np.ndarray
    second: np.ndarray
    """Its two variants."""
    combination: np.ndarray


@dataclass(frozen=True)
class MatchedGuides:
    """The columns of a set of combinations, and the links from those to their classes."""

    columns: sparse.csc_array
    """Cells x the variants, and then the doubles. With a reference, each cell is in one column at most."""
    n_variants: int
    links: Links

    @classmethod
    def of(cls, combinations: Combinations, calls: sparse.csc_array, members: sparse.csc_array) -> "MatchedGuides":
        """`calls` is the combinations' cells x guides, and `members` is guides x targets.

        A double is left out if either of its singles has no cell.
        """
        is_exclusive = combinations.reference is not None
        n_targets = members.shape[1]
        targets = np.array([combinations.first, combinations.second])
        variants, target_of_variant = _variants(calls, members, np.unique(targets))
        n_variants = target_of_variant.size
        doubles = _doubles(variants, target_of_variant, targets, n_targets)

        # The columns: first the variants, and then the doubles.
        cells_of_doubles = variants[:, doubles.first] * variants[:, doubles.second]
        if is_exclusive:
            has_one_target = combinations.targets.sum(axis=1) == 1
            variants = sparse.csc_array(variants * has_one_target[:, None])
            variants.eliminate_zeros()
        columns = sparse.hstack([variants, cells_of_doubles], format="csc").sorted_indices()
        column_of_double = n_variants + np.arange(doubles.combination.size)
        in_double = one_hot(column_of_double, columns.shape[1])

        # The singles of each side, and the doubles that have cells in both of theirs.
        first = _side(doubles.first, doubles.combination, n_variants, in_double, is_exclusive)
        second = _side(doubles.second, doubles.combination, n_variants, in_double, is_exclusive)
        column_sizes = np.diff(columns.indptr)
        first_has_cells = first.singles @ column_sizes > 0
        second_has_cells = second.singles @ column_sizes > 0
        is_matched = first_has_cells[first.single] & second_has_cells[second.single]

        if is_exclusive:
            # The shared cells are the reference, in which no cell has a target.
            not_neither = sparse.csr_array((targets.shape[1], columns.shape[1]))
        else:
            not_neither = _with_either_target(targets, target_of_variant, n_targets, doubles.combination, in_double)
        links = Links(
            targets=targets,
            doubles=column_of_double[is_matched],
            combination=doubles.combination[is_matched],
            sides=(first.of_doubles(is_matched), second.of_doubles(is_matched)),
            not_neither=not_neither,
        )
        return cls(columns, n_variants, links)

    def noise_loadings(
        self,
        samples: np.ndarray,
        reference: np.ndarray | None,
        control_guides: sparse.csc_array,
        separates_clones: bool,
    ) -> ClassLoadings:
        """The loadings of each combination's contrast on the random effects of guides and of samples.

        `samples` has each cell's code, `reference` is as in `Combinations`, and `control_guides` is the reference cells
        x guides. `separates_clones` says whether the noise model can tell clones from off-target effects.

        A class's mean is a weighted mean of its parts, which are doubles or singles. The weights are the doubles'
        shares of the cells with both targets.
        """
        links = self.links
        in_sample = one_hot(samples, int(samples.max()) + 1)
        column_sizes = sparse.csr_array(self.columns.T @ in_sample)
        double_sizes = column_sizes[links.doubles]
        shares = row_shares(links.by_combination(links.combination) * double_sizes.sum(axis=1))

        both = _loadings_of_class(shares, double_sizes)
        first, second = (
            _loadings_of_class(shares @ one_hot(side.single, side.combination.size), side.singles @ column_sizes)
            for side in links.sides
        )
        if reference is None and separates_clones:
            # Where guides meet by chance, the cells with both have only a share of each guide's founding clones.
            of_singles = np.maximum(first.of_guides[:, CELL] + second.of_guides[:, CELL], _TINY)
            times_fewer_cells = both.of_guides[:, CELL] / of_singles
            both.of_guides[:, UNIT] *= np.maximum(times_fewer_cells, 1)
        of_guides = both.of_guides + first.of_guides + second.of_guides
        of_guides[:, GUIDE] = 0  # A guide's off-target effect is in its singles and its doubles, and cancels.
        of_samples = both.of_samples + first.of_samples + second.of_samples

        # Taken as one guide, a class's loading on its units is the sum of its samples' squared shares.
        neither = in_sample if reference is None else in_sample[reference]
        neither_sizes = sparse.csr_array(neither.sum(axis=0)[None])
        reference_samples = class_loadings(neither_sizes)[0, UNIT]
        reference_guides = np.zeros(of_guides.shape[1])
        if control_guides.nnz:
            guide_shares = control_guides.sum(axis=0) / control_guides.sum()
            guide_sizes = sparse.csr_array(control_guides.T @ neither)
            reference_guides = guide_shares**2 @ class_loadings(guide_sizes)
        return ClassLoadings(of_guides, of_samples, reference_guides, reference_samples)


class _LoadingsOfClass(NamedTuple):
    of_guides: np.ndarray
    """Combinations x 4."""
    of_samples: np.ndarray


def _loadings_of_class(weights: sparse.csr_array, sizes: sparse.csr_array) -> _LoadingsOfClass:
    """Those of one class's mean in each combination. `weights` is combinations x parts, and `sizes` is parts x samples.

    Each part is a clone by itself, so the parts' loadings add up with their squared weights. A sample's effect is the
    same for all the parts, so their weights in a sample are added up first, and then squared.
    """
    of_guides = (weights * weights) @ class_loadings(sizes)
    sample_weights = weights @ row_shares(sizes)
    return _LoadingsOfClass(of_guides, (sample_weights**2).sum(axis=1))


def _variants(
    calls: sparse.csc_array, members: sparse.csc_array, used: np.ndarray
) -> tuple[sparse.csc_array, np.ndarray]:
    """Cells x the variants of the `used` targets, and each variant's target. They are in the order of those targets.

    `calls` is cells x guides, and `members` is guides x targets. Each guide gets a random key, and the sums of keys
    tell any two sets of guides apart.
    """
    keys = np.random.default_rng(0).integers(1, 1 << _KEY_BITS, size=(members.shape[0], 1))
    keyed_members = sparse.csc_array(members[:, used].astype(np.int64) * keys)
    key_sums = sparse.coo_array(calls.astype(np.int64) @ keyed_members)  # Cells x the used targets.
    codes = (key_sums.col.astype(np.int64) << _SUM_BITS) + key_sums.data % (1 << _SUM_BITS)
    distinct, variant = np.unique(codes, return_inverse=True)

    ones = np.ones(key_sums.nnz, np.float32)
    variants = sparse.csc_array((ones, (key_sums.row, variant)), shape=(calls.shape[0], distinct.size))
    return variants, used[distinct >> _SUM_BITS]


def _doubles(
    variants: sparse.csc_array, target_of_variant: np.ndarray, targets: np.ndarray, n_targets: int
) -> _Doubles:
    """The pairs of variants that share a cell, and whose targets are one of the combinations.

    `variants` is cells x variants, and `targets` is 2 x combinations.
    """
    # Variants are in the order of their targets, so each double lies above the diagonal.
    shared_cells = sparse.triu(variants.T @ variants, 1).tocsr()
    first, second = shared_cells.sorted_indices().nonzero()
    if first.size == 0:
        return _Doubles(first, second, combination=first)

    # Targets x targets. It numbers the combinations from 1, so that 0 can stand for none.
    numbers = 1 + np.arange(targets.shape[1])
    numbered = sparse.csr_array((numbers, targets), shape=(n_targets, n_targets))
    combination = np.asarray(numbered[target_of_variant[first], target_of_variant[second]]).ravel() - 1
    is_tested = combination >= 0
    return _Doubles(first[is_tested], second[is_tested], combination[is_tested])


def _side(
    variant: np.ndarray, combination: np.ndarray, n_variants: int, in_double: sparse.csr_array, is_exclusive: bool
) -> Side:
    """One side's singles, from each double's `variant` on that side and its `combination`.

    `in_double` is doubles x columns, with a 1 at each double's column.
    """
    keys, single = np.unique(combination * np.int64(n_variants) + variant, return_inverse=True)
    combination_of_single, variant_of_single = np.divmod(keys, n_variants)
    singles = one_hot(variant_of_single, in_double.shape[1])
    if not is_exclusive:
        with_other_target = one_hot(single, keys.size).T @ in_double
        singles = sparse.csr_array(singles - with_other_target)
    return Side(singles, combination_of_single, single)


def _with_either_target(
    targets: np.ndarray,
    target_of_variant: np.ndarray,
    n_targets: int,
    combination: np.ndarray,
    in_double: sparse.csr_array,
) -> sparse.csr_array:
    """Combinations x columns: the cells with either target, by inclusion and exclusion.

    `targets` is 2 x combinations. `combination` has each double's, and `in_double` is doubles x columns.
    """
    variants_of_target = one_hot(target_of_variant, n_targets).T
    no_doubles = sparse.csr_array((n_targets, combination.size))
    with_target = sparse.hstack([variants_of_target, no_doubles], format="csr")
    with_both = one_hot(combination, targets.shape[1]).T @ in_double
    with_either = sparse.csr_array(with_target[targets[0]] + with_target[targets[1]] - with_both)
    with_either.eliminate_zeros()
    return with_either
