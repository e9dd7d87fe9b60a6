"""How each pair is tested."""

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
    test: str
    tail: ScanOptions
    dispersion: str | float
    min_nonzero_trt: int
    min_nonzero_cntrl: int
    effect_size: str = "fitted"
    gene_fit: str = "pair"
    transform: str = "none"
    safeguards: ScreenSafeguards = ScreenSafeguards()
    keeps_cell_pvalue: bool = False
    insists_on_pair_fits: bool = False
    """Also where a test adjusts for the load of the other targets' guides."""
    power_at: float | None = None
    compares_folds: bool = False
    fits_depth: bool = False

    @property
    def keeps_rates(self) -> bool:
        return self.compares_folds or self.power_at is not None

    @property
    def allows_for_the_fit(self) -> bool:
        """The other tails and tests are published ones, and keep their digits."""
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
    test = _checks.choice("test", "score" if test == "score_test" else test, TESTS)
    ScanOptions(**tail)
    if test != "spacrt":
        its_tail = "monte_carlo" if test == "dcrt" else "normal"
        _checks.choice(f"With test={test!r}, tail", tail["tail"], ("checked", "saddlepoint", its_tail))
        tail["tail"] = its_tail
    if _checks.choice("gene_fit", gene_fit, GENE_FITS) == "once" and (test == "score" or effect_size == "one_step"):
        raise InputError("The score test and one-step effect sizes need a fit for each pair; use gene_fit 'pair'.")
    if _checks.choice("transform", transform, TRANSFORMS) != "none" and test == "score":
        raise InputError("The score test is of raw counts; leave out transform, or use another test.")
    check_dispersion("dispersion", dispersion)
    least = (
        _checks.whole_number("min_nonzero_trt", min_nonzero_trt, 0),
        _checks.whole_number("min_nonzero_cntrl", min_nonzero_cntrl, 0),
    )
    return TestSettings(
        test,
        ScanOptions(**tail),
        dispersion,
        *least,
        _checks.choice("effect_size", effect_size, EFFECT_SIZES),
        gene_fit,
        transform,
        safeguards,
    )
