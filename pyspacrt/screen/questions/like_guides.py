"""Cells with two targets are compared with the cells that have the same guides singly.

A *variant* of a target is the set of its guides that a cell has, which is nearly always one guide. The cells with both
targets fall into pairs of variants (a, b), in the shares pi_ab. Without an interaction, their fold change is

    sum_ab pi_ab f_a f_b,

where f_a is that of the cells with variant a alone. The mean over all of a target's guides would not do for f_a, since
a double is often built from the best ones.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyspacrt.screen.noise.guide_units import CELL, GUIDE, UNIT, class_loadings, one_hot, row_shares
from pyspacrt.screen.questions.combinations import Combinations


class Side(NamedTuple):
    """One of the two targets, in every combination. A *single* is one of its variants, without the other target."""

    singles: sparse.csr_array
    """Singles x columns: the signed sums that give their cells."""
    combination: np.ndarray
    """Of each single."""
    single: np.ndarray
    """Of each double."""


class Links(NamedTuple):
    """How sums over the columns of `LikeGuides` make the four classes. A *double* is a pair of variants."""

    targets: np.ndarray
    """2 x combinations."""
    doubles: np.ndarray
    """Their columns."""
    combination: np.ndarray
    """Of each double."""
    sides: tuple[Side, Side]
    not_neither: sparse.csr_array
    """Combinations x columns: what the shared cells lose to the other three classes."""

    def by_combination(self, combination: np.ndarray) -> sparse.csr_array:
        """The matrix that sums rows with these combinations."""
        return sparse.csr_array(one_hot(combination, self.targets.shape[1]).T)

    def class_sums(self, of_shared: np.ndarray, of_columns: np.ndarray) -> np.ndarray:
        """4 x combinations x sums: with neither target, the first, the second and both. From columns x sums."""
        singles = [self.by_combination(side.combination) @ (side.singles @ of_columns) for side in self.sides]
        both = self.by_combination(self.combination) @ of_columns[self.doubles]
        return np.array([of_shared - self.not_neither @ of_columns, *singles, both])

    def only(self, kept: np.ndarray) -> tuple["Links", np.ndarray]:
        """For these combinations, in rising order; and the columns that it still needs, which it numbers from 0."""
        has_double = np.isin(self.combination, kept)
        rows = [np.flatnonzero(np.isin(side.combination, kept)) for side in self.sides]
        matrices = [self.not_neither[kept], *(side.singles[own] for side, own in zip(self.sides, rows, strict=True))]
        columns = np.unique(np.concatenate([self.doubles[has_double], *(matrix.indices for matrix in matrices)]))
        first, second = (
            Side(
                matrix[:, columns],
                np.searchsorted(kept, side.combination[own]),
                np.searchsorted(own, side.single[has_double]),
            )
            for side, own, matrix in zip(self.sides, rows, matrices[1:], strict=True)
        )
        doubles = np.searchsorted(columns, self.doubles[has_double])
        combination = np.searchsorted(kept, self.combination[has_double])
        return Links(self.targets[:, kept], doubles, combination, (first, second), matrices[0][:, columns]), columns


class ClassLoadings(NamedTuple):
    """Of each combination's contrast, as `noise.guide_units` defines them."""

    of_guides: np.ndarray
    """Combinations x 4, from the three classes that have a target."""
    of_samples: np.ndarray
    reference_guides: np.ndarray
    reference_samples: float
    """The same two for the plain mean of the cells with neither."""

    def summed(self, reference_factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The two kinds of loadings, where the reference's part in each contrast is larger by these factors."""
        of_guides = self.of_guides + np.outer(reference_factors, self.reference_guides)
        return of_guides, self.of_samples + reference_factors * self.reference_samples


@dataclass(frozen=True)
class LikeGuides:
    columns: sparse.csc_array
    """Cells x the variants, and then the doubles. With a reference, each cell is in one column at most."""
    n_variants: int
    links: Links

    @classmethod
    def of(cls, combinations: Combinations, calls: sparse.csc_array, members: sparse.csc_array) -> "LikeGuides":
        """`calls` is the combinations' cells x guides, and `members` is guides x targets."""
        targets = np.array([combinations.first, combinations.second])
        variants, target = _variants(calls, members, np.unique(targets))
        n_variants = target.size
        # Variants are in the order of their targets, so each double lies above the diagonal.
        first, second = sparse.triu(variants.T @ variants, 1).tocsr().sorted_indices().nonzero()
        places = sparse.csr_array((1 + np.arange(targets.shape[1]), targets), shape=(members.shape[1],) * 2)
        combination = np.asarray(places[target[first], target[second]]).ravel() - 1 if first.size else first
        first, second, combination = np.array([first, second, combination])[:, combination >= 0]
        both = variants[:, first] * variants[:, second]
        is_exclusive = combinations.reference is not None
        if is_exclusive:
            variants = sparse.csc_array(variants * (combinations.targets.sum(axis=1) == 1)[:, None])
            variants.eliminate_zeros()
        columns = sparse.hstack([variants, both], format="csc").sorted_indices()
        doubles = n_variants + np.arange(first.size)
        in_double = one_hot(doubles, columns.shape[1])

        def side(variant: np.ndarray) -> Side:
            keys, single = np.unique(combination * np.int64(n_variants) + variant, return_inverse=True)
            singles = one_hot(keys % n_variants, columns.shape[1])
            if not is_exclusive:
                singles = sparse.csr_array(singles - one_hot(single, keys.size).T @ in_double)
            return Side(singles, keys // n_variants, single)

        sides = side(first), side(second)
        sizes = np.diff(columns.indptr)
        has_singles = np.all([(side.singles @ sizes > 0)[side.single] for side in sides], axis=0)
        of_target = sparse.hstack(
            [one_hot(target, members.shape[1]).T, sparse.csr_array((members.shape[1], first.size))], format="csr"
        )
        not_neither = (
            of_target[targets[0]] + of_target[targets[1]] - one_hot(combination, targets.shape[1]).T @ in_double
        )
        not_neither = sparse.csr_array(not_neither * (not is_exclusive))
        not_neither.eliminate_zeros()
        matched = _of_doubles(sides[0], has_singles), _of_doubles(sides[1], has_singles)
        return cls(
            columns, n_variants, Links(targets, doubles[has_singles], combination[has_singles], matched, not_neither)
        )

    def noise_loadings(
        self,
        samples: np.ndarray,
        reference: np.ndarray | None,
        control_guides: sparse.csc_array,
        has_clones_apart: bool,
    ) -> ClassLoadings:
        """`samples` has each cell's code, and `control_guides` is the reference cells x guides.

        The last says whether the noise model can tell clones from off-target effects.
        """
        links = self.links
        in_sample = one_hot(samples, int(samples.max()) + 1)
        sizes = sparse.csr_array(self.columns.T @ in_sample)
        of_doubles = sizes[links.doubles]
        shares = row_shares(links.by_combination(links.combination) * of_doubles.sum(axis=1))
        # Each part of a class is a clone of its own, whereas a sample's effect is the same for all the parts.
        parts = [(shares, of_doubles)]
        parts += [(shares @ one_hot(side.single, side.combination.size), side.singles @ sizes) for side in links.sides]
        both, first, second = ((weights * weights) @ class_loadings(cells) for weights, cells in parts)
        if reference is None and has_clones_apart:
            # Where guides meet by chance, the cells with both have only a share of each guide's founding clones.
            both[:, UNIT] *= np.maximum(both[:, CELL] / np.maximum(first + second, 1e-300)[:, CELL], 1)
        of_guides = both + first + second
        of_guides[:, GUIDE] = 0  # A guide's own effect is in its singles and its doubles, and cancels.
        of_samples = np.sum([((weights @ row_shares(cells)) ** 2).sum(axis=1) for weights, cells in parts], axis=0)
        neither = in_sample if reference is None else in_sample[reference]
        reference_samples = class_loadings(sparse.csr_array(neither.sum(axis=0)[None]))[0, UNIT]
        reference_guides = np.zeros(of_guides.shape[1])
        if control_guides.nnz:
            weights = control_guides.sum(axis=0) / control_guides.sum()
            reference_guides = weights**2 @ class_loadings(sparse.csr_array(control_guides.T @ neither))
        return ClassLoadings(of_guides, of_samples, reference_guides, reference_samples)


def _variants(
    calls: sparse.csc_array, members: sparse.csc_array, used: np.ndarray
) -> tuple[sparse.csc_array, np.ndarray]:
    """Cells x the variants of the `used` targets, and each variant's target."""
    # Sums of random numbers tell any two sets of guides apart.
    keys = np.random.default_rng(0).integers(1, 1 << 32, size=(members.shape[0], 1))
    keyed = sparse.coo_array(calls.astype(np.int64) @ sparse.csc_array(members[:, used].astype(np.int64) * keys))
    distinct, variant = np.unique((keyed.col.astype(np.int64) << 40) + keyed.data % (1 << 40), return_inverse=True)
    entries = np.ones(keyed.nnz, np.float32), (keyed.row, variant)
    return sparse.csc_array(entries, shape=(calls.shape[0], distinct.size)), used[distinct >> 40]


def _of_doubles(side: Side, is_kept: np.ndarray) -> Side:
    """With only the singles of these doubles."""
    singles, single = np.unique(side.single[is_kept], return_inverse=True)
    return Side(side.singles[singles], side.combination[singles], single)
