"""What a meta-analysis adds to the combining of p-values. Each is on by default; see docs/meta_methods.md."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class MetaSafeguards:
    """The switches by which `release_0_2` reproduces that release's results."""

    counts_haploids_once: bool = True
    """A study's minor allele count shows how many of its samples are haploid. Otherwise all are taken as diploid."""
    uses_reported_errors: bool = True
    """The studies' standard errors restore floored p-values, weigh each study, and compare effects by Cochran's Q."""
    compare_effects: Callable[..., Any] | None = None
    """Replaces `variants.compare_effects`."""
    refines_every_strict_tail: bool = True
    """With tail="exact", a small z-score does not keep its normal p-value."""
    allows_for_shared_guides: bool = True
    """Replicate screens' z-scores are correlated through their guides' off-target effects."""
    q_values_for_discoveries_only: bool = True
    """Control pairs are kept out of the discoveries' family when q-values are computed."""
