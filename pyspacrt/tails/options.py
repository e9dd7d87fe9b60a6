"""Which tail is wanted, and how it is to be computed."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.options.scan import TAILS

ALTERNATIVES = ("two-sided", "less", "greater")


@dataclass(frozen=True)
class TailOptions:
    alternative: str = "two-sided"
    two_sided: str = "double"
    tail: str = "checked"
    fallback: str = "exact"
    rtol: float = 0.01
    n_resamples: int = 9999
    rng: Any = None
    refine_below: float | None = None

    def __post_init__(self) -> None:
        _checks.choice("alternative", self.alternative, ALTERNATIVES)
        _checks.choice("two_sided", self.two_sided, ("double", "outward"))
        _checks.choice("tail", self.tail, TAILS)
        _checks.choice("fallback", self.fallback, ("exact", "one", "gcm"))
        _checks.number("rtol", self.rtol, 1e-15, 1)
        _checks.whole_number("n_resamples", self.n_resamples)
        if self.refine_below is not None:
            _checks.number("refine_below", self.refine_below, 1e-300, 1)
        if self.rng is not None:
            try:
                np.random.default_rng(self.rng)
            except (TypeError, ValueError):
                raise InputError(f"rng must be a seed (0 or more) or a NumPy Generator; got {self.rng!r}.") from None

    @property
    def is_outward(self) -> bool:
        return self.alternative == "two-sided" and self.two_sided == "outward"

    @property
    def uses_saddlepoint(self) -> bool:
        return self.tail in ("checked", "saddlepoint", "barndorff_nielsen", "auto")

    @property
    def is_checking(self) -> bool:
        """Whether no approximation may stand for a p-value that could be under `level`."""
        return self.tail in ("checked", "auto", "exact")

    @property
    def level(self) -> float:
        """P-values that could be below this are refined."""
        return self.refine_below or (0.01 if self.tail == "checked" else 0.05)

    @property
    def formula(self) -> str:
        return "barndorff_nielsen" if self.tail == "barndorff_nielsen" else "saddlepoint"
