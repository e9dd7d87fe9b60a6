"""SKAT's statistics on the null model's own law. With few cases they are far from a mixture of chi-squares."""

import numpy as np
from scipy import sparse

from pyspacrt.gwas.scoring.projector import Projector
from pyspacrt.gwas.scoring.term_laws import TermLaws
from pyspacrt.sets.combine import blend_root
from pyspacrt.tails.approximate.quadratic import SHORTEST, STEP, quadratic_log_tail

_ENTRIES_AT_ONCE = 1 << 21


class SkewedTails:
    """`genotypes` are weighted, and `slopes` and `covariance` are theirs. Non-carriers count as normal."""

    def __init__(
        self, people: Projector, laws: TermLaws, genotypes: sparse.csc_array, slopes: np.ndarray, covariance: np.ndarray
    ) -> None:
        by_person = genotypes.tocsr()
        carriers = np.flatnonzero(np.diff(by_person.indptr))
        self._genotypes = by_person[carriers]
        self._basis = people.basis(np.searchsorted(people.samples, carriers))
        self._coefficients = slopes.T
        self._variances = people.diagonal[carriers]
        self._shapes, self._shape_of, self._spreads = laws.of_carriers(carriers, self._genotypes)
        self._covariance = covariance

    def log_tail(self, share: float, statistic: float) -> float:
        """Of the blend that has this `share` of the burden."""
        blended = blend_root(blend_root(self._covariance, share).T, share)
        variances, vectors = np.linalg.eigh(blended)
        is_kept = variances > 1e-9 * variances[-1]
        to_components = blend_root(vectors[:, is_kept], share)
        fits = self._coefficients @ to_components
        size = max(_ENTRIES_AT_ONCE // is_kept.size, 1)
        shares: dict[tuple[int, int], np.ndarray] = {}
        for start in range(0, self._variances.size, size):
            rows = slice(start, start + size)
            # Each carrier's vector: the genotypes less their fit, along the components.
            vectors = self._genotypes[rows] @ to_components - self._basis[rows] @ fits
            for group, part in self._by_group(rows, vectors**2):
                shares[group] = shares.get(group, 0) + part
        longest = max(step for _, step in shares)
        groups = [(shape, step) for shape, step in shares if step > longest - SHORTEST]
        return quadratic_log_tail(
            statistic,
            variances[is_kept],
            [self._shapes[shape] for shape, _ in groups],
            np.array([step for _, step in groups]),
            np.column_stack([shares[group] for group in groups]),
        )

    def _by_group(self, rows: slice, squares: np.ndarray) -> list[tuple[tuple[int, int], np.ndarray]]:
        """The components' variances, by shape and step of length. A person is split between the two nearest steps."""
        lengths = np.sqrt(squares.sum(axis=1)) * self._spreads[rows]
        steps = np.log(lengths + 1e-100) / STEP
        below = np.floor(steps)
        # Everyone is listed twice: for the step below, and for the one above.
        people = np.tile(np.arange(steps.size), 2)
        listed_steps = np.concatenate([below, below + 1])
        parts = np.concatenate([below + 1 - steps, steps - below]) * self._variances[rows][people]
        codes = self._shape_of[rows][people] + 1j * listed_steps  # one number for the pair
        groups, group_of = np.unique(codes, return_inverse=True)
        totals = sparse.csr_array((parts, (group_of, people))) @ squares
        keys = [(int(code.real), int(code.imag)) for code in groups]
        return list(zip(keys, totals, strict=True))
