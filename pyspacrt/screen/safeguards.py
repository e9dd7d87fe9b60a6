"""What a screen's analysis adds to the published test. Each is on by default; docs/upgrading.md gives the reasons."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ScreenSafeguards:
    separates_wells: bool = True
    """The GEM wells of a merged matrix are runs."""
    control_labels: tuple[str, ...] | None = None
    """The normalised labels that mark control guides. None leaves that to `library.is_usual_control`."""
    ignores_fillers: bool = True
    """A non-targeting guide beside a real one is no second target."""
    shares_fits_under_load: bool = True
    """A large run shares each gene's fit even where it adjusts for the other targets' guides."""
    corrects_for_leverage: bool = True
    allows_for_escape: bool = True
    """A fold change's error follows the treated cells' own spread where some of them escape the effect."""
    bounds_fold_change: bool = True
    """A gene without a count in the control cells has a finite fold change."""
    q_values_for_discoveries_only: bool = True
    """Controls and degenerate pairs stay out of the discoveries' multiple-testing family."""
