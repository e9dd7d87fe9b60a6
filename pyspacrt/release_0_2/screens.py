"""Screens as release 0.2.0 analysed them: without today's safeguards, and with two other defaults."""

from dataclasses import replace

from pyspacrt.options.screen import ScreenOptions
from pyspacrt.screen.safeguards import ScreenSafeguards

SAFEGUARDS = ScreenSafeguards(
    separates_wells=False,
    control_labels=("non_targeting", "nontargeting", "nt", "ntc"),
    ignores_fillers=False,
    shares_fits_under_load=False,
    corrects_for_leverage=False,
    allows_for_escape=False,
    bounds_fold_change=False,
    q_values_for_discoveries_only=False,
)
_MAX_GENE_SHARE = 0.05
"""That release's default for the option `max_gene_share`."""


def with_its_defaults(options: ScreenOptions) -> ScreenOptions:
    """Fill in the options that the user left unset as that release did.

    Depth was the UMIs of all but the largest genes, and guide noise was not allowed for.
    """
    max_gene_share = _MAX_GENE_SHARE if options.max_gene_share is None else options.max_gene_share
    guide_noise = options.guide_noise or "none"
    return replace(options, max_gene_share=max_gene_share, guide_noise=guide_noise)
