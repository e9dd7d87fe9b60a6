"""Many sums S = sum_i a_i (W_i - E W_i) on one law, for the compiled saddlepoint and the compiled exact tail.

A scan's routes build a `SumBlock`, and `tails.ladder` asks it for tails. This module only prepares the kernels' input
and combines their results; the methods are in `kernels.tails.block_saddlepoint`, `block_exact` and `clipped`, and in
docs/tails.md. Every tail comes with an estimate of its error, by which the ladder keeps or declines it.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.tails.block_exact import EXACT, block_exact_tails
from pyspacrt.kernels.tails.block_saddlepoint import SADDLEPOINT, block_saddlepoints
from pyspacrt.kernels.tails.clipped import clipped_tails
from pyspacrt.kernels.tails.split import Fineness, Sum
from pyspacrt.tails.laws.standard import Law, _broadcast
from pyspacrt.tails.options import TailOptions
from pyspacrt.tails.sides import NEGLIGIBLE_MIRROR, UPPER, sided

_LENIENT = Fineness(small=0.4, bin_width=0.01)
"""The tail "checked" splits its terms so. The series adds about 1e-8 z^2 to log p, and the kernel reports its bound."""
_STRICT = Fineness(small=0.15, bin_width=1e-12)
"""The other tails split theirs more finely, so that it adds about 1e-11 z^2."""

_FIRST_ARGUMENT = 8.0
"""A long table is replaced by a quadrature rule. The first, of 24 nodes, holds up to this |t a| * reach."""
_ARGUMENT_GROWTH = 8.0
"""Each further rule is this much finer."""
_RULE_SLACK = 4.0
"""This far past its limit, a rule's error has grown from 2e-12 to 3e-5."""

_CLIPPED_ERROR = 2e-3
"""A tail that was found without a tilt is kept if its error is at most this share of itself."""
_OVER_THE_FLOOR = 8.0
"""It is also kept if the error is at most this multiple of the tail that counts as negligible."""
_ATOMS_SHARE = 0.4
"""Atoms may move an exact tail, in either direction, by this share of the width that its bounds may have."""

TERMS_AT_ONCE = 1 << 17
"""A block of this many terms takes about 10 MB."""

_BlockKernel = Callable[[Sum, np.ndarray, np.ndarray], None]
"""(terms, places, results): fills one record of `results` for each of these places among the sums that were asked."""


class Saddlepoints(NamedTuple):
    """Saddlepoint p-values, and the measures of `ladder.is_smooth`. Each has one entry for each sum."""

    log_pvalue: np.ndarray
    """NaN where the formula fails."""
    error: np.ndarray
    """What summarising the small terms may have changed in it."""
    skew: np.ndarray
    """The Lyapunov ratio."""
    tilted_skew: np.ndarray
    """The same under the tilt to the saddlepoint."""
    largest_tilt: np.ndarray
    """The largest |t a| there, with each weight a scaled to the size of its term's jumps."""
    damping: np.ndarray
    """-log |phi| there, at the frequencies where a sum on a lattice would have |phi| = 1."""


class SumBlock:
    """The terms of several sums, end to end.

    Parameters
    ----------
    law
        The null distribution of the W_i.
    weights
        One for each term.
    ends
        Sum j has the terms ends[j]:ends[j + 1]. By default, all are one sum.
    rows, copies
        Term i is its weight times the total of copies[i] draws from the law's row rows[i]. By default, it is one draw
        from row i.
    cumulant_errors
        Where terms stand in for others, sums x 2: the estimated errors in each sum's third and fourth cumulants.
        A third column may give the weight that those come from; beyond its scale they grow only linearly with the
        frequency.
    conditions
        As for `unconditional`, if the sums are conditional on a count. Those have only exact tails.
    """

    def __init__(
        self,
        law: Law,
        weights: np.ndarray,
        ends: np.ndarray | None = None,
        rows: np.ndarray | None = None,
        copies: np.ndarray | None = None,
        cumulant_errors: np.ndarray | None = None,
        conditions: np.ndarray | None = None,
    ) -> None:
        if ends is None:
            ends = np.array([0, weights.size])
        self.law = law
        self.is_summary = cumulant_errors is not None
        """Whether terms stand in for others, even if without error."""
        self.is_conditional = conditions is not None
        self._weights = weights
        self._rows = rows
        self._copies = copies
        self._conditions = conditions
        self._spans = np.column_stack([ends[:-1], ends[1:]])
        """Sums x 2: where each one's terms start and stop."""
        self._cumulant_errors = np.zeros((ends.size - 1, 3))
        """`cumulant_errors`, filled up with zeros."""
        if cumulant_errors is not None:
            self._cumulant_errors[:, : cumulant_errors.shape[1]] = cumulant_errors
        self._kernel_forms: dict[float, tuple[Sum, float]] = {}
        """The results of `_kernel_form` so far, by its argument."""
        self._mirror_request = np.empty(0)
        """The sums, signs and z for which `_clipped_tails` already has the answer."""
        self._mirror_tails = np.empty(0)
        """That answer."""

    @property
    def has_cumulant_errors(self) -> bool:
        """Whether any sum's cumulants are only approximate."""
        return bool(self._cumulant_errors.any())

    @property
    def has_tables(self) -> bool:
        """Whether the terms are drawn from tables of values, and are not counts."""
        return self.law._table_cumulants.size > 0

    @cached_property
    def _third_moments(self) -> np.ndarray:
        """Each term's E |W - EW|^3, times its copies."""
        moments = _broadcast(self.law._third_moment, self._weights.size, self._rows)
        return moments if self._copies is None else moments * self._copies

    def _kernel_form(self, argument: float) -> tuple[Sum, float]:
        """All terms as the kernels take them, and the |t a| up to which their tables hold: at least `argument`."""
        terms, _, limit = self.law._terms(self._weights, self._rows, argument)
        if self._copies is not None and self.has_tables:
            terms = terms._replace(copies=self._copies)
        elif self._copies is not None:
            # Copies of a count add up to one of the same shape, with that many times the variance.
            terms = terms._replace(first=terms.first * self._copies)
        return Sum(terms, self.law._table_cumulants, self.law._reach), limit

    def _with_fine_enough_rules(self, out: np.ndarray, slack: float, run: _BlockKernel) -> None:
        """Fill the records `out` by `run`, and again with a finer quadrature rule for the sums that need one.

        Those are the sums whose tilts took |t a| past `slack` times the limit of the rule that they had.
        """
        pending = np.arange(out.size)
        argument = _FIRST_ARGUMENT / self.law._reach
        while pending.size:
            if argument not in self._kernel_forms:
                self._kernel_forms[argument] = self._kernel_form(argument)
            whole, limit = self._kernel_forms[argument]
            results = np.zeros(pending.size, out.dtype)
            run(whole, pending, results)
            out[pending] = results
            pending = pending[results["argument"] > slack * limit]
            argument *= _ARGUMENT_GROWTH

    def saddlepoints(self, z: np.ndarray, options: TailOptions) -> Saddlepoints:
        """The saddlepoint p-value of each sum, which was observed at z standard deviations.

        An outward p-value adds the tails beyond z and -z. Any other comes from the one tail away from zero. The tail
        "checked" is allowed more error than the others, so more of its terms join the cumulant series.
        """
        is_lenient = options.tail == "checked"
        fineness = _LENIENT if is_lenient else _STRICT
        slack = _RULE_SLACK if is_lenient else 1.0
        mirror_gap = NEGLIGIBLE_MIRROR if options.is_outward else np.inf
        barndorff = options.tail == "barndorff_nielsen"

        def run(whole: Sum, places: np.ndarray, results: np.ndarray) -> None:
            block_saddlepoints(
                whole,
                self._third_moments,
                self._spans[places],
                z[places],
                self._cumulant_errors[places],
                mirror_gap,
                fineness,
                barndorff,
                results,
            )

        found = np.zeros(z.size, SADDLEPOINT)
        self._with_fine_enough_rules(found, slack, run)
        if options.is_outward:
            with np.errstate(invalid="ignore"):
                log_both_tails = np.logaddexp(found["log_tail"], found["log_mirror"])
                log_pvalue = np.minimum(log_both_tails, 0.0)
        else:
            log_pvalue = sided(found["log_tail"], z, options.alternative)
        return Saddlepoints(
            log_pvalue=log_pvalue,
            error=found["error"],
            skew=found["skew"],
            tilted_skew=found["tilted_skew"],
            largest_tilt=found["largest_tilt"],
            damping=found["damping"],
        )

    def upper_tails(
        self, sums: np.ndarray, signs: np.ndarray, z: np.ndarray, floors: np.ndarray, width: float
    ) -> np.ndarray:
        """For each of these sums, an EXACT record of P(sign S >= z sd).

        Parameters
        ----------
        sums
            Places in the block. The other arrays have one entry for each.
        signs, z
            1 or -1, and the cutoff in standard deviations.
        floors
            A log tail that is surely under its floor may be only bounded.
        width
            How far apart a tail's bounds should be at most, as a share of it.
        """
        if self.law._clipped_transforms is not None:
            return self._heavy_tails(sums, signs, z, floors, width)
        found = self._tilted_tails(sums, signs, z, floors, width)
        if self._conditions is None:
            return found
        return _unconditional_tails(found, signs > 0, self._conditions[sums])

    def _heavy_tails(
        self, sums: np.ndarray, signs: np.ndarray, z: np.ndarray, floors: np.ndarray, width: float
    ) -> np.ndarray:
        """`upper_tails` for tables with outliers: with the terms clipped, or under a tilt where that does better."""
        tails, errors, from_band = self._clipped_tails(sums, signs, z)
        # The errors are absolute, so a tail is reported as no smaller than they are.
        tails = np.clip(tails, errors + from_band, 1)
        found = np.zeros(sums.size, EXACT)
        found["log_tail"] = np.log(tails)
        found["error"] = errors / tails
        found["atoms"] = from_band / tails

        # Only a tilt reaches a tail that is as small as the absolute error.
        allowed = np.maximum(_CLIPPED_ERROR * tails, _OVER_THE_FLOOR * np.exp(floors))
        lost = np.flatnonzero(errors > allowed)
        if lost.size:
            tilted = self._tilted_tails(sums[lost], signs[lost], z[lost], floors[lost], width)
            clipped_error = found["error"] + found["atoms"]
            tilted_error = tilted["error"] + tilted["atoms"]
            is_better = tilted_error < clipped_error[lost]
            found[lost[is_better]] = tilted[is_better]
        return found

    def _clipped_tails(self, sums: np.ndarray, signs: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The three rows of `clipped_tails`, as 3 x sums.

        An outward test asks next for the opposite signs, whose tails come with these at no cost, and so are kept.
        """
        if np.array_equal(self._mirror_request, [sums, signs, z]):
            return self._mirror_tails
        whole, _ = self._kernel_form(_FIRST_ARGUMENT / self.law._reach)
        transforms = self.law._clipped_transforms
        tails, mirror_tails = clipped_tails(whole, self._third_moments, self._spans[sums], z, signs, transforms)
        self._mirror_request = np.array([sums, -signs, z])
        self._mirror_tails = mirror_tails
        return tails

    def _tilted_tails(
        self, sums: np.ndarray, signs: np.ndarray, z: np.ndarray, floors: np.ndarray, width: float
    ) -> np.ndarray:
        """`upper_tails` by `block_exact_tails`, and still conditional if the sums are."""
        most_atoms = _ATOMS_SHARE * width

        def run(whole: Sum, places: np.ndarray, results: np.ndarray) -> None:
            chosen = sums[places]
            block_exact_tails(
                whole,
                self._with_detailed_tables(whole),
                self._third_moments,
                self._spans[chosen],
                z[places],
                signs[places],
                floors[places],
                self._cumulant_errors[chosen],
                most_atoms,
                results,
            )

        found = np.zeros(sums.size, EXACT)
        self._with_fine_enough_rules(found, _RULE_SLACK, run)
        return found

    def _with_detailed_tables(self, whole: Sum) -> Sum:
        """The same terms with tables that keep the law's fine structure, which a quadrature rule does not."""
        tables = self.law._detailed_tables
        if tables is None:
            return whole
        values, masses = tables
        return whole._replace(terms=whole.terms._replace(first=values, second=masses))


def unconditional(log_tail: np.ndarray, is_upper: np.ndarray, conditions: np.ndarray) -> np.ndarray:
    """A log tail, from that given K = k. Any larger K puts the sum in the upper tail, and any smaller in the lower.

    So an upper tail is P(K > k) + P(K = k) exp(log_tail), and a lower one has P(K < k) instead. `conditions` are
    records of the probabilities that K is `below`, `at` and `above` k. All three arrays have one entry for each sum.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        beyond_k = np.where(is_upper, conditions["above"], conditions["below"])
        log_beyond_k = np.log(np.maximum(beyond_k, 0))
        log_at_k = np.log(conditions["at"]) + log_tail
        return np.logaddexp(log_beyond_k, log_at_k)


def _unconditional_tails(tails: np.ndarray, is_upper: np.ndarray, conditions: np.ndarray) -> np.ndarray:
    """`unconditional` for EXACT records, in place. Their errors are relative, so shrink with their part's share."""
    log_whole = unconditional(tails["log_tail"], is_upper, conditions)
    with np.errstate(invalid="ignore"):
        share = conditions["at"] * np.exp(tails["log_tail"] - log_whole)
    tails["log_tail"] = log_whole
    tails["error"] *= share
    tails["atoms"] *= share
    return tails


def bounded_logs(tails: np.ndarray, below: np.ndarray, above: np.ndarray) -> np.ndarray:
    """EXACT records as sums x 3: the logs of a lower bound, an estimate and an upper bound.

    The bounds are the tail times 1 - `below` and 1 + `above`. A tail that was under its floor has only Chernoff's.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        margins = np.column_stack([-np.minimum(below, 1), np.zeros(below.size), above])
        logs = tails["log_tail"][:, None] + np.log1p(margins)
    is_only_bounded = tails["log_tail"] == -np.inf
    logs[is_only_bounded, UPPER] = tails["log_bound"][is_only_bounded]
    return logs


def in_blocks(tests: np.ndarray, terms: np.ndarray | int) -> Iterator[np.ndarray]:
    """The tests, in runs whose sums have about TERMS_AT_ONCE terms together. `terms` is how many each has."""
    terms_so_far = np.cumsum(np.broadcast_to(terms, tests.size))
    block_of = terms_so_far // TERMS_AT_ONCE
    starts = np.flatnonzero(np.diff(block_of)) + 1
    return (run for run in np.split(tests, starts) if run.size)
