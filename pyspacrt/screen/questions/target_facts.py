"""What is known of each target before any pair is tested: its cells, and its test for many weak effects."""

import numpy as np
import pandas as pd
from scipy import sparse

from pyspacrt.screen.inputs.pair_types import POSITIVE, types_of_family
from pyspacrt.screen.preparation.prepared_screen import PreparedScreen
from pyspacrt.screen.questions import broad_effects
from pyspacrt.screen.questions.targets import simes


def target_facts(prepared: PreparedScreen) -> pd.DataFrame:
    screen, count = prepared.screen, prepared.opened.units.count
    facts = {
        "grna_target": screen.target_names[:count],
        "n_trt": np.diff(screen.targets.indptr)[:count].astype(np.int64),
        "is_control": prepared.is_control[:count],
        "broad_neg_log_10_p_value": 0.0 - _broad_log_pvalues(prepared) / np.log(10),
    }
    return pd.DataFrame(facts)


def _broad_log_pvalues(prepared: PreparedScreen) -> np.ndarray:
    screen, survey, units = prepared.screen, prepared.survey, prepared.opened.units
    genes = survey.weighted.voters(among=prepared.plan.genes)
    if genes.size < broad_effects.FEWEST_GENES:
        return np.full(units.count, np.nan)
    targets = screen.targets[:, : units.count]
    # A gene's weight is the root of its reliability, where a cell's true log expression has the variance 1.
    precision = survey.weighted.precision[genes]
    profiles = broad_effects.Profiles(
        survey.counts(genes, screen.cells),
        np.sqrt(precision / (precision + 1)),
        prepared.adjusted.depth[screen.cells],
        _cells_of_positive_controls(prepared, genes),
        survey.shuffled(screen.cells),
        prepared.noise.unit_codes(),
    )
    assert screen.noise is not None
    along, elsewhere = broad_effects.broad_log_pvalues(
        profiles, screen.covariates, screen.controls, targets, screen.noise, prepared.measuring_targets
    )
    return simes(np.column_stack([simes(along), elsewhere]))


def _cells_of_positive_controls(prepared: PreparedScreen, genes: np.ndarray) -> sparse.csr_array:
    """These genes x cells: where the cell's target is a positive control for the gene, as for its own."""
    screen, (pairs, types) = prepared.screen, prepared.opened.typed
    is_positive = pd.Series(types).isin(types_of_family(pd.unique(types), POSITIVE)).to_numpy()
    entries = np.ones(is_positive.sum(), np.float32), (pairs.gene[is_positive], pairs.target[is_positive])
    by_target = sparse.csr_array(entries, shape=(screen.gene_names.size, screen.targets.shape[1]))
    return sparse.csr_array(by_target[genes] @ screen.targets.T)
