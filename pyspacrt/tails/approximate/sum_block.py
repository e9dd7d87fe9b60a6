"""Many sums on one law, for the compiled saddlepoint and the compiled exact tail."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.tails.block_exact import EXACT, block_exact_tails
from pyspacrt.kernels.tails.block_saddlepoint import SADDLEPOINT, block_saddlepoints
from pyspacrt.kernels.tails.clipped import clipped_tails
from pyspacrt.kernels.tails.split import Fineness, Sum
from pyspacrt.tails.laws.standard import Law, _spread
from pyspacrt.tails.options import TailOptions
from pyspacrt.tails.sides import NEGLIGIBLE_MIRROR, sided

_LENIENT, _STRICT = Fineness(0.4, 0.01), Fineness(0.15, 1e-12)
"""The series then adds about 1e-8 z^2 or 1e-11 z^2 to log p. Either way, the kernel reports its own bound."""
_FIRST_ARGUMENT, _ARGUMENT_GROWTH = 8.0, 8.0
"""A long table's first rule, of 24 nodes, holds up to this |t a| * reach. Each further rule is this much finer."""
_RULE_SLACK = 4.0
"""This far past its limit, a rule's error has grown from 2e-12 to 3e-5."""
_CLIPPED_ERROR, _OVER_THE_FLOOR = 2e-3, 8.0
"""A tail without a tilt is kept if its error is this share of itself, or this multiple of what counts as negligible."""
TERMS_AT_ONCE = 1 << 17
"""A block of this many takes about 10 MB."""


class Saddlepoints(NamedTuple):
    """For each sum."""

    log_pvalue: np.ndarray
    """NaN where the formula fails."""
    error: np.ndarray
    skew: np.ndarray
    tilted_skew: np.ndarray
    largest_tilt: np.ndarray
    damping: np.ndarray


class SumBlock:
    """Sum j has the terms from ends[j] to ends[j + 1]. Term i is copies[i] draws of the law's row rows[i], weighted.

    Where terms stand in for others, doubts[j] estimates the errors in the sum's third and fourth cumulants.
    A third entry may give the weight that those come from; beyond its scale they grow only linearly with the frequency.
    `conditions` are as for `unconditional`, if the sums are conditional ones. Those have only exact tails.
    """

    def __init__(
        self,
        law: Law,
        weights: np.ndarray,
        ends: np.ndarray | None = None,
        rows: np.ndarray | None = None,
        copies: np.ndarray | None = None,
        doubts: np.ndarray | None = None,
        conditions: np.ndarray | None = None,
    ) -> None:
        ends = np.array([0, weights.size]) if ends is None else ends
        self.law = law
        self.is_summary = doubts is not None
        self._weights, self._rows, self._copies = weights, rows, copies
        self._spans = np.column_stack([ends[:-1], ends[1:]])
        self._doubts = np.zeros((ends.size - 1, 3))
        if doubts is not None:
            self._doubts[:, : doubts.shape[1]] = doubts
        self._conditions = conditions
        self.is_conditional = conditions is not None
        self._sums: dict[float, tuple[Sum, float]] = {}
        self._mirrors = np.empty(0), np.empty(0)

    @property
    def has_doubts(self) -> bool:
        return bool(self._doubts.any())

    @property
    def has_tables(self) -> bool:
        return self.law._table_cumulants.size > 0

    @cached_property
    def _third_moments(self) -> np.ndarray:
        moments = _spread(self.law._third_moment, self._weights.size, self._rows)
        return moments if self._copies is None else moments * self._copies

    def _sum(self, argument: float) -> tuple[Sum, float]:
        """The kernels' form, and the |t a| up to which its tables hold."""
        terms, _, limit = self.law._terms(self._weights, self._rows, argument)
        if self._copies is not None and self.has_tables:
            terms = terms._replace(copies=self._copies)
        elif self._copies is not None:
            terms = terms._replace(first=terms.first * self._copies)
        return Sum(terms, self.law._table_cumulants, self.law._reach), limit

    def _with_fine_enough_rules(self, out: np.ndarray, slack: float, run: Callable[..., None]) -> None:
        """Call run(sum, places, results) for all the places of `out`, and again for those that outgrew the tables."""
        pending = np.arange(out.size)
        argument = _FIRST_ARGUMENT / self.law._reach
        while pending.size:
            if argument not in self._sums:
                self._sums[argument] = self._sum(argument)
            whole, limit = self._sums[argument]
            results = np.zeros(pending.size, out.dtype)
            run(whole, pending, results)
            out[pending] = results
            pending = pending[results["argument"] > slack * limit]
            argument *= _ARGUMENT_GROWTH

    def saddlepoints(self, z: np.ndarray, options: TailOptions) -> Saddlepoints:
        """At each sum's observed number of standard deviations."""
        is_lenient = options.tail == "checked"
        mirror_gap = NEGLIGIBLE_MIRROR if options.is_outward else np.inf
        settings = mirror_gap, _LENIENT if is_lenient else _STRICT, options.tail == "barndorff_nielsen"

        def run(whole: Sum, places: np.ndarray, results: np.ndarray) -> None:
            sums = self._spans[places], z[places], self._doubts[places]
            block_saddlepoints(whole, self._third_moments, *sums, *settings, results)

        found = np.zeros(z.size, SADDLEPOINT)
        self._with_fine_enough_rules(found, _RULE_SLACK if is_lenient else 1.0, run)
        if options.is_outward:
            with np.errstate(invalid="ignore"):
                log_pvalue = np.minimum(np.logaddexp(found["log_tail"], found["log_mirror"]), 0.0)
        else:
            log_pvalue = sided(found["log_tail"], z, options.alternative)
        return Saddlepoints(log_pvalue, *(found[name] for name in Saddlepoints._fields[1:]))

    def upper_tails(
        self, sums: np.ndarray, signs: np.ndarray, z: np.ndarray, floors: np.ndarray, width: float
    ) -> np.ndarray:
        """For each of these sums, an EXACT record of P(sign S >= z sd). Its bounds should be within `width`."""
        if self.law._clipped_transforms is None:
            found = self._tilted_tails(sums, signs, z, floors, width)
            return found if self._conditions is None else _unconditional_tails(found, signs > 0, self._conditions[sums])
        tails, errors, blurs = self._clipped_tails(sums, signs, z)
        found, tails = np.zeros(sums.size, EXACT), np.clip(tails, errors + blurs, 1)
        found["log_tail"], found["error"], found["atoms"] = np.log(tails), errors / tails, blurs / tails
        # Only a tilt reaches a tail that is as small as the absolute error.
        lost = np.flatnonzero(errors > np.maximum(_CLIPPED_ERROR * tails, _OVER_THE_FLOOR * np.exp(floors)))
        if lost.size:
            tilted = self._tilted_tails(sums[lost], signs[lost], z[lost], floors[lost], width)
            is_better = tilted["error"] + tilted["atoms"] < (found["error"] + found["atoms"])[lost]
            found[lost[is_better]] = tilted[is_better]
        return found

    def _clipped_tails(self, sums: np.ndarray, signs: np.ndarray, z: np.ndarray) -> np.ndarray:
        """An outward test asks next for the opposite signs, whose tails come with these at no cost."""
        asked, mirrors = self._mirrors
        if np.array_equal(asked, [sums, signs, z]):
            return mirrors
        given = self._sum(_FIRST_ARGUMENT / self.law._reach)[0], self._third_moments, self._spans[sums], z, signs
        tails, mirrors = clipped_tails(*given, self.law._clipped_transforms)
        self._mirrors = np.array([sums, -signs, z]), mirrors
        return tails

    def _tilted_tails(
        self, sums: np.ndarray, signs: np.ndarray, z: np.ndarray, floors: np.ndarray, width: float
    ) -> np.ndarray:
        def run(whole: Sum, places: np.ndarray, results: np.ndarray) -> None:
            values, masses = self.law._detailed_tables or whole.terms[1:3]
            detailed = whole._replace(terms=whole.terms._replace(first=values, second=masses))
            picked = sums[places]
            chosen = self._spans[picked], z[places], signs[places], floors[places], self._doubts[picked]
            block_exact_tails(whole, detailed, self._third_moments, *chosen, 0.4 * width, results)

        found = np.zeros(sums.size, EXACT)
        self._with_fine_enough_rules(found, _RULE_SLACK, run)
        return found


def unconditional(log_tail: np.ndarray, is_upper: np.ndarray, conditions: np.ndarray) -> np.ndarray:
    """A log tail, from that given K = k. Any larger K puts the sum in the upper tail, and any smaller in the lower.

    `conditions` are records of the chances that K is `below`, `at` and `above` k.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        beyond = np.maximum(np.where(is_upper, conditions["above"], conditions["below"]), 0)
        return np.logaddexp(np.log(beyond), np.log(conditions["at"]) + log_tail)


def _unconditional_tails(tails: np.ndarray, is_upper: np.ndarray, conditions: np.ndarray) -> np.ndarray:
    """The same for EXACT records. Their errors are relative, so they shrink with their part's share."""
    whole = unconditional(tails["log_tail"], is_upper, conditions)
    with np.errstate(invalid="ignore"):
        share = conditions["at"] * np.exp(tails["log_tail"] - whole)
    tails["log_tail"], tails["error"], tails["atoms"] = whole, share * tails["error"], share * tails["atoms"]
    return tails


def bounded_logs(tails: np.ndarray, below: np.ndarray, above: np.ndarray) -> np.ndarray:
    """EXACT records as sums x the logs of a lower bound, an estimate and an upper bound, given relative margins."""
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = tails["log_tail"][:, None] + np.log1p(
            np.column_stack([-np.minimum(below, 1), np.zeros(below.size), above])
        )
    is_only_bounded = tails["log_tail"] == -np.inf
    logs[is_only_bounded, 2] = tails["log_bound"][is_only_bounded]
    return logs


def in_blocks(tests: np.ndarray, terms: np.ndarray | int) -> Iterator[np.ndarray]:
    """The tests, in runs whose sums fit in one block. `terms` is how many each has."""
    block = np.cumsum(np.broadcast_to(terms, tests.size)) // TERMS_AT_ONCE
    return (run for run in np.split(tests, np.flatnonzero(np.diff(block)) + 1) if run.size)
