"""Which tail is wanted, and how it is to be computed: the checked options that `engine` and `ladder` take.

docs/tails.md describes each choice.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.options.scan import TAILS

ALTERNATIVES = ("two-sided", "less", "greater")
_CHECKED_LEVEL = 0.01
"""The default `level` under the tail "checked"."""
_STRICT_LEVEL = 0.05
"""The default `level` under the other tails."""
_LEAST_RTOL = 1e-15
_LEAST_LEVEL = 1e-300


@dataclass(frozen=True)
class TailOptions:
    """How to turn a sum's null distribution and its observed value into a p-value."""

    alternative: str = "two-sided"
    two_sided: str = "double"
    """Either "double", for twice the smaller tail, or "outward", for P(|S| >= |s|)."""
    tail: str = "checked"
    """The approximation, or the rule that chooses one."""
    fallback: str = "exact"
    """What a failed saddlepoint gives: the "exact" tail, the p-value "one", or the "gcm" test."""
    rtol: float = 0.01
    """The relative distance between an exact tail's bounds that is aimed at."""
    n_resamples: int = 9999
    """For the Monte Carlo tail, as is the seed or generator `rng`."""
    rng: Any = None
    refine_below: float | None = None
    """Replaces the default `level`."""

    def __post_init__(self) -> None:
        _checks.choice("alternative", self.alternative, ALTERNATIVES)
        _checks.choice("two_sided", self.two_sided, ("double", "outward"))
        _checks.choice("tail", self.tail, TAILS)
        _checks.choice("fallback", self.fallback, ("exact", "one", "gcm"))
        _checks.number("rtol", self.rtol, _LEAST_RTOL, 1)
        _checks.whole_number("n_resamples", self.n_resamples)
        if self.refine_below is not None:
            _checks.number("refine_below", self.refine_below, _LEAST_LEVEL, 1)
        if self.rng is not None:
            try:
                np.random.default_rng(self.rng)
            except (TypeError, ValueError):
                raise InputError(f"rng must be a seed (0 or more) or a NumPy Generator; got {self.rng!r}.") from None

    @property
    def is_outward(self) -> bool:
        """Whether the p-value is P(S >= |s|) + P(S <= -|s|)."""
        return self.alternative == "two-sided" and self.two_sided == "outward"

    @property
    def uses_saddlepoint(self) -> bool:
        """Whether the saddlepoint is tried before any exact tail."""
        return self.tail in ("checked", "saddlepoint", "barndorff_nielsen", "auto")

    @property
    def is_checking(self) -> bool:
        """Whether no approximation may stand for a p-value that could be under `level`."""
        return self.tail in ("checked", "auto", "exact")

    @property
    def level(self) -> float:
        """P-values that could be below this are refined."""
        if self.refine_below is not None:
            return self.refine_below
        return _CHECKED_LEVEL if self.tail == "checked" else _STRICT_LEVEL

    @property
    def formula(self) -> str:
        """The name that results give to the saddlepoint formula in use. "saddlepoint" is Lugannani and Rice's."""
        return "barndorff_nielsen" if self.tail == "barndorff_nielsen" else "saddlepoint"
