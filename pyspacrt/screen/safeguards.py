"""Switches for what a screen's analysis adds to the published test.

Each is on by default, and `release_0_2` switches them off to give that release's numbers. docs/upgrading.md has the
reasons for them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class ScreenSafeguards:
    separates_wells: bool = True
    """The GEM wells of a merged matrix are taken as separate runs."""
    control_labels: tuple[str, ...] | None = None
    """The normalised labels that mark control guides. None leaves that to `library.is_usual_control`."""
    ignores_fillers: bool = True
    """A non-targeting guide in a cell that also has a real one does not count as a second target."""
    shares_fits_under_load: bool = True
    """A large run shares each gene's fit among the targets, even where it adjusts for the other targets' guides."""
    corrects_for_leverage: bool = True
    """P-values allow for the degrees of freedom that the gene's fit used; see `pair_tests.leverage`."""
    treated_variance: Callable[..., Any] | None = None
    """Replaces the variance of the treated cells' total in a fold change's standard error. It takes the model's
    variance, the sum of squared residuals and the `TreatedSums`. There are then no intervals or shrunk estimates."""
    bounds_fold_change: bool = True
    """A gene without a count in the control cells has a finite fold change, as if they had half a count."""
    q_values_for_discoveries_only: bool = True
    """Controls and degenerate pairs stay out of the discoveries' multiple-testing family."""
