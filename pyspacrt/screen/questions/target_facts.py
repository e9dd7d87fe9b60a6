"""What is known of each target before any pair is tested: its cells, and its test for many weak effects.

That test needs all the genes at once, so it cannot run block by block as the pairs do. `broad_effects` gives a p-value
along each principal component, and one for all other directions. By Simes's (1986) rule,

    broad p-value = Simes(Simes(those along the components), that of the other directions).

`targets` joins these facts to the results of the pairs.
"""

import numpy as np
import pandas as pd
from scipy import sparse

from pyspacrt.screen.inputs.pair_types import POSITIVE, types_of_family
from pyspacrt.screen.preparation.prepared_screen import PreparedScreen
from pyspacrt.screen.questions.broad_effects import FEWEST_GENES, BroadEffects, broad_effects
from pyspacrt.screen.questions.profiles import Profiles
from pyspacrt.screen.questions.targets import simes


def target_facts(prepared: PreparedScreen) -> pd.DataFrame:
    """A row for each of the library's targets."""
    screen = prepared.screen
    n_units = prepared.opened.units.count
    sizes = np.diff(screen.targets.indptr)
    broad = _broad_effects(prepared)
    log_pvalues = simes(np.column_stack([simes(broad.along), broad.elsewhere]))
    facts = {
        "grna_target": screen.target_names[:n_units],
        "n_trt": sizes[:n_units].astype(np.int64),
        "is_control": prepared.is_control[:n_units],
        # Subtracting from 0.0 gives p = 1 a zero without a minus sign.
        "broad_neg_log_10_p_value": 0.0 - log_pvalues / np.log(10),
        "mean_squared_correlation": broad.mean_squared_correlation,
        "share_along": broad.share_along,
    }
    return pd.DataFrame(facts)


def _broad_effects(prepared: PreparedScreen) -> BroadEffects:
    """For each of the library's targets, on the best-measured of the genes that are tested. NaN marks no test."""
    screen = prepared.screen
    survey = prepared.survey
    n_units = prepared.opened.units.count
    assert screen.noise is not None
    genes = survey.weighted.best_measured(among=prepared.plan.genes)
    if genes.size < FEWEST_GENES:
        unknown = np.full(n_units, np.nan)
        return BroadEffects(unknown[:, None], unknown, np.nan, unknown)

    # A gene's weight is the root of its reliability, where a cell's true log expression has the variance 1.
    precision = survey.weighted.precision[genes]
    reliability = precision / (precision + 1)
    profiles = Profiles(
        counts=survey.counts(genes, screen.cells),
        weights=np.sqrt(reliability),
        depth=prepared.adjusted.depth[screen.cells],
        left_out=_cells_of_positive_controls(prepared, genes),
        shuffled=survey.shuffled(screen.cells),
        units=prepared.noise.unit_codes(),
    )
    targets = screen.targets[:, :n_units]
    return broad_effects(
        profiles, screen.covariates, screen.controls, targets, screen.noise, prepared.measuring_targets
    )


def _cells_of_positive_controls(prepared: PreparedScreen, genes: np.ndarray) -> sparse.csr_array:
    """These genes x cells: nonzero where one of the cell's targets is a positive control for the gene.

    A target is one for the gene that it is named after. Such a known effect is no sign of a broad one.
    """
    screen = prepared.screen
    pairs, types = prepared.opened.typed
    positive_types = types_of_family(pd.unique(types), POSITIVE)
    is_positive = pd.Series(types).isin(positive_types).to_numpy()

    ones = np.ones(is_positive.sum(), np.float32)
    places = (pairs.gene[is_positive], pairs.target[is_positive])
    genes_by_targets = sparse.csr_array((ones, places), shape=(screen.gene_names.size, screen.targets.shape[1]))
    return sparse.csr_array(genes_by_targets[genes] @ screen.targets.T)
