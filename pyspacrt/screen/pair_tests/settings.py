"""The options that say how each pair is tested, checked once and then handed to every block."""

from dataclasses import dataclass
from typing import Any

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.models.families import check_dispersion
from pyspacrt.options.screen import GENE_FITS, TESTS, TRANSFORMS
from pyspacrt.scan.outcomes import EFFECT_SIZES, ScanOptions
from pyspacrt.screen.safeguards import ScreenSafeguards


@dataclass(frozen=True)
class TestSettings:
    """`options.screen` describes the fields that are a user's options."""

    test: str
    tail: ScanOptions
    """How a p-value is found from the null distribution."""
    dispersion: str | float
    """How each gene's dispersion is estimated, or its known value."""
    min_nonzero_trt: int
    min_nonzero_cntrl: int
    """A pair with fewer expressing cells among the treated, or among the controls, is filtered."""
    effect_size: str = "fitted"
    gene_fit: str = "pair"
    transform: str = "none"
    safeguards: ScreenSafeguards = ScreenSafeguards()
    keeps_cell_pvalue: bool = False
    """Whether the table has the columns `cell_p_value` and `replicate_correlation`."""
    insists_on_pair_fits: bool = False
    """Whether even a large run fits each pair anew, where a test adjusts for the load of the other targets' guides."""
    power_at: float | None = None
    """The fold change at which each pair's power is wanted."""
    compares_folds: bool = False
    """Whether the pairs' fold changes will be compared between groups of cells."""
    fits_depth: bool = False
    """Whether depth is a covariate, which costs a little power."""

    @property
    def has_intervals(self) -> bool:
        """Whether there are confidence intervals, and with them shrunk estimates and the targets' effect sizes."""
        return self.safeguards.treated_variance is None

    @property
    def keeps_rates(self) -> bool:
        """Whether each pair's `PairRates` are needed."""
        return self.compares_folds or self.power_at is not None

    @property
    def corrects_for_leverage(self) -> bool:
        """Whether p-values are corrected for leverage. The published tails and tests are not, and keep their digits."""
        return self.tail.is_checking and self.safeguards.corrects_for_leverage


def checked_settings(
    test: str,
    dispersion: str | float,
    min_nonzero_trt: int,
    min_nonzero_cntrl: int,
    effect_size: str,
    gene_fit: str,
    transform: str,
    safeguards: ScreenSafeguards,
    **tail: Any,
) -> TestSettings:
    """The settings from a user's options, or an InputError. `tail` has the fields of `ScanOptions`.

    Only spaCRT has a choice of tails. The dCRT's is Monte Carlo, and those of the other tests are normal.
    """
    if test == "score_test":
        test = "score"
    test = _checks.choice("test", test, TESTS)

    ScanOptions(**tail)  # This checks them as they were given, before another test replaces the tail.
    if test != "spacrt":
        required_tail = "monte_carlo" if test == "dcrt" else "normal"
        _checks.choice(f"With test={test!r}, tail", tail["tail"], ("checked", "saddlepoint", required_tail))
        tail["tail"] = required_tail

    fits_once = _checks.choice("gene_fit", gene_fit, GENE_FITS) == "once"
    if fits_once and (test == "score" or effect_size == "one_step"):
        raise InputError("The score test and one-step effect sizes need a fit for each pair; use gene_fit 'pair'.")
    is_transformed = _checks.choice("transform", transform, TRANSFORMS) != "none"
    if is_transformed and test == "score":
        raise InputError("The score test is of raw counts; leave out transform, or use another test.")

    check_dispersion("dispersion", dispersion)
    return TestSettings(
        test=test,
        dispersion=dispersion,
        min_nonzero_trt=_checks.whole_number("min_nonzero_trt", min_nonzero_trt, 0),
        min_nonzero_cntrl=_checks.whole_number("min_nonzero_cntrl", min_nonzero_cntrl, 0),
        tail=ScanOptions(**tail),
        effect_size=_checks.choice("effect_size", effect_size, EFFECT_SIZES),
        gene_fit=gene_fit,
        transform=transform,
        safeguards=safeguards,
    )
