"""A gene's independent signals, by forward stepwise conditioning.

Each step takes the variant with the least p-value, and gives it a p-value that allows for the whole window. While that
is small, the variant joins the covariates, the null model is fitted again, and the other variants are tested again.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyspacrt.qtl.adjusted_variants import OK, AdjustedVariants
from pyspacrt.qtl.donors import LEAST_DEGREES_OF_FREEDOM, Donors
from pyspacrt.qtl.effects import effect_sizes
from pyspacrt.qtl.linkage import LeastPValue
from pyspacrt.qtl.null_model import GeneNull, fit_gene
from pyspacrt.qtl.pairs import Pairs, score_pairs
from pyspacrt.qtl.settings import QtlSettings


class Step(NamedTuple):
    """A window's tests, given the leads of the earlier steps."""

    null: GeneNull
    pairs: Pairs
    beta: np.ndarray
    standard_error: np.ndarray
    log_pvalue: float
    """Of the whole window."""

    @property
    def lead(self) -> int:
        """Its row in the window."""
        return int(self.pairs.rows[self.pairs.best])


def steps(
    y: np.ndarray, variants: AdjustedVariants, donors: Donors, linkage: LeastPValue, settings: QtlSettings
) -> Iterator[Step]:
    """The first step, and then each later one that could be a signal. There is none if the gene cannot be fitted.

    A q-value is at least its p-value. So a step whose p-value is over the FDR is no signal, whatever the other genes'.
    """
    leads: list[int] = []
    with_leads = donors
    while (null := fit_gene(y, with_leads, settings.family)) is not None:
        pairs = score_pairs(variants, null.residuals, null.information, donors, settings.tail, leads)
        log_pvalue = linkage.log_pvalue(pairs.log_pvalue.min())
        could_be_signal = math.exp(log_pvalue) <= settings.fdr
        if leads and not could_be_signal:
            return
        step = Step(null, pairs, *effect_sizes(variants, null, pairs, with_leads.design), log_pvalue)
        yield step

        leads.append(step.lead)
        has_room = len(leads) < settings.max_signals and with_leads.degrees_of_freedom > LEAST_DEGREES_OF_FREEDOM
        if not (could_be_signal and has_room):
            return
        lead = with_leads.design.least_squares.residual(variants.adjusted[step.lead])
        variants = variants.given(lead, variants.shapes.values[step.lead])
        with_leads = with_leads.with_covariates(lead[None])
        if not np.any(variants.status == OK):
            return
