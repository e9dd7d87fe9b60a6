"""Replicate screens, by Stouffer's method for correlated tests (Strube 1985).

Each p-value becomes a normal score z_k, with the weight w_k = sqrt(treated cells). Screens of one library share their
guides' off-target effects. Where those are the share rho_k of a screen's variance, Cov(z_k, z_l) = sqrt(rho_k rho_l).
"""

import math

import numpy as np
import pandas as pd

from pyspacrt._checks import InputError
from pyspacrt.meta.heterogeneity import cochran_q, directions, excess_chi_square, heterogeneity
from pyspacrt.meta.safeguards import MetaSafeguards
from pyspacrt.screen.inputs.pair_types import NEGATIVE, POSITIVE, types_of_family
from pyspacrt.tails.sides import normal_log_pvalues, normal_scores

_LARGEST_P = math.log(0.999)
"""A sparse pair's one-sided p-value can be exactly 1."""


def combine_pairs(n_studies: int, alternative: str, safeguards: MetaSafeguards, part: pd.DataFrame) -> pd.DataFrame:
    if part.duplicated(["response_id", "grna_target", "study"]).any():
        raise InputError("A screen has a pair twice, which would count its evidence twice; drop the repeats.")
    pair = part.groupby(["response_id", "grna_target"], sort=True).ngroup().to_numpy()
    first = part.iloc[np.unique(pair, return_index=True)[1]]

    def spread(name: str) -> np.ndarray:
        wide = np.full((len(first), n_studies), np.nan)
        wide[pair, part["study"]] = part[name]
        return wide

    if alternative == "two-sided":
        z = np.sign(spread("z")) * normal_scores(spread("log_p"))
    else:
        z = normal_scores(np.minimum(spread("log_p"), _LARGEST_P), alternative) * (-1 if alternative == "less" else 1)
    cells = np.nan_to_num(spread("n_trt"))
    with np.errstate(invalid="ignore", divide="ignore"):
        correlations = np.nan_to_num(spread("replicate_correlation")) * safeguards.allows_for_shared_guides
        combined = np.nansum(np.sqrt(cells) * z, axis=1) / _error_of_sum(np.sqrt(cells), correlations)
        shares = cells * ~np.isnan(spread("fold_change"))
        shares /= shares.sum(axis=1, keepdims=True)
        fold = (shares * np.nan_to_num(spread("fold_change"))).sum(axis=1)
        error = _error_of_sum(shares * np.nan_to_num(spread("se_fold_change")), correlations)
        log_fold = np.log2(fold)
        q = excess_chi_square(z, np.nansum(np.sqrt(cells) * z, axis=1) / np.sqrt(cells.sum(axis=1)))
        if safeguards.uses_reported_errors:
            # A count's root has a steady variance, so a study's error does not shrink with its own estimate.
            roots = np.sqrt(spread("fold_change"))
            root_errors = spread("se_fold_change") / (2 * roots)
            has_effects = np.all(np.isnan(z) | (root_errors > 0) & (root_errors < np.inf), axis=1)
            q = np.where(has_effects, cochran_q(roots, root_errors), q)
    present = np.count_nonzero(~np.isnan(z), axis=1)
    log_pvalues = normal_log_pvalues(combined, alternative)
    return pd.DataFrame(
        {
            **{name: first[name].to_numpy() for name in ("response_id", "grna_target")},
            "n_trt": cells.sum(axis=1).astype(np.int64),
            "z": combined,
            "p_value": np.exp(log_pvalues),
            "neg_log_10_p_value": 0.0 - log_pvalues / math.log(10),
            "fold_change": fold,
            "se_fold_change": error,
            "log_2_fold_change": log_fold,
            "status": "ok",
            "n_studies": present,
            "direction": directions(z),
            **heterogeneity(q, present),
            "pair_type": _pair_types(part["pair_type"].to_numpy(), pair),
        }
    )


def _error_of_sum(errors: np.ndarray, correlations: np.ndarray) -> np.ndarray:
    """For pairs x studies: the standard error of a sum of terms with these errors."""
    own = np.sum(errors**2 * (1 - correlations), axis=1)
    shared = np.sum(errors * np.sqrt(correlations), axis=1) ** 2
    return np.sqrt(own + shared)


def _pair_types(types: np.ndarray, pair: np.ndarray) -> np.ndarray:
    """One for each pair. A pair that is a control in any study stays one."""
    labels = pd.unique(types)
    is_negative, is_positive = (pd.Series(types).isin(types_of_family(labels, kind)) for kind in (NEGATIVE, POSITIVE))
    order = np.lexsort((~is_positive, ~is_negative, pair))
    return types[order[np.unique(pair[order], return_index=True)[1]]]
