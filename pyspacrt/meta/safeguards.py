"""What a meta-analysis adds to the combining of p-values. Each is on by default; see docs/meta_methods.md."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class MetaSafeguards:
    counts_haploids_once: bool = True
    uses_reported_errors: bool = True
    """They restore floored p-values, weigh each study, and compare effects by Cochran's Q."""
    compare_effects: Callable[..., Any] | None = None
    """Replaces `variants.compare_effects`."""
    refines_every_strict_tail: bool = True
    """The tail exact has no normal shortcut."""
    allows_for_shared_guides: bool = True
    """Replicate screens' z-scores are correlated through their guides' off-target effects."""
    q_values_for_discoveries_only: bool = True
