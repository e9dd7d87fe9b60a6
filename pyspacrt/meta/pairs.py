"""Replicate screens, by Stouffer's method for correlated tests (Strube 1985).

Each p-value becomes a normal score z_k, with the weight w_k = sqrt(treated cells). Screens of one library share their
guides' off-target effects. Where those are the share rho_k of a screen's variance, Cov(z_k, z_l) = sqrt(rho_k rho_l):

    z = sum w_k z_k / sqrt(sum w_k^2 (1 - rho_k) + (sum w_k sqrt(rho_k))^2)

The fold changes are averaged by the numbers of treated cells. See "Screens" in docs/meta_methods.md.
"""

import math

import numpy as np
import pandas as pd

from pyspacrt._checks import InputError
from pyspacrt.meta.heterogeneity import cochran_q, directions, excess_chi_square, heterogeneity
from pyspacrt.meta.safeguards import MetaSafeguards
from pyspacrt.screen.inputs.pair_types import NEGATIVE, POSITIVE, types_of_family
from pyspacrt.tails.sides import normal_log_pvalues, normal_scores

_LARGEST_LOG_P = math.log(0.999)
"""A sparse pair's one-sided p-value can be exactly 1, whose normal score is infinite."""


def combine_pairs(n_studies: int, alternative: str, safeguards: MetaSafeguards, part: pd.DataFrame) -> pd.DataFrame:
    """The results of one block, with a row for each pair. `part` has a row for each pair in each study that has it.

    z and the p-value are Stouffer's, as above. Heterogeneity compares the fold changes, so that screens of unequal
    depth can agree. Where those have no errors it compares the normal scores, by sum z_k^2 less the square of their
    combination without correlations.
    """
    if part.duplicated(["response_id", "grna_target", "study"]).any():
        raise InputError("A screen has a pair twice, which would count its evidence twice; drop the repeats.")
    pair = part.groupby(["response_id", "grna_target"], sort=True).ngroup().to_numpy()
    _, first_rows = np.unique(pair, return_index=True)
    first = part.iloc[first_rows]

    def by_study(name: str) -> np.ndarray:
        """A column as pairs x studies, with NaN where a study lacks the pair."""
        wide = np.full((len(first), n_studies), np.nan)
        wide[pair, part["study"]] = part[name]
        return wide

    z = _signed_scores(by_study("log_p"), by_study("z"), alternative)
    cells = np.nan_to_num(by_study("n_trt"))
    folds = by_study("fold_change")
    fold_errors = by_study("se_fold_change")
    correlations = np.nan_to_num(by_study("replicate_correlation"))
    if not safeguards.allows_for_shared_guides:
        correlations = np.zeros_like(correlations)

    with np.errstate(invalid="ignore", divide="ignore"):
        weights = np.sqrt(cells)
        weighted_sum = np.nansum(weights * z, axis=1)
        combined = weighted_sum / _error_of_sum(weights, correlations)
        fold, fold_error = _mean_fold_change(folds, fold_errors, cells, correlations)
        log_fold = np.log2(fold)

        as_if_independent = weighted_sum / np.sqrt(cells.sum(axis=1))
        q = excess_chi_square(z, as_if_independent)
        if safeguards.uses_reported_errors:
            q = _q_of_fold_changes(folds, fold_errors, z, otherwise=q)

    n_present = np.count_nonzero(~np.isnan(z), axis=1)
    log_pvalues = normal_log_pvalues(combined, alternative)
    return pd.DataFrame(
        {
            "response_id": first["response_id"].to_numpy(),
            "grna_target": first["grna_target"].to_numpy(),
            "n_trt": cells.sum(axis=1).astype(np.int64),
            "z": combined,
            "p_value": np.exp(log_pvalues),
            # Subtracting from 0.0 gives p = 1 a zero without a minus sign.
            "neg_log_10_p_value": 0.0 - log_pvalues / math.log(10),
            "fold_change": fold,
            "se_fold_change": fold_error,
            "log_2_fold_change": log_fold,
            "status": "ok",
            "n_studies": n_present,
            "direction": directions(z),
            **heterogeneity(q, n_present),
            "pair_type": _pair_types(part["pair_type"].to_numpy(), pair),
        }
    )


def _signed_scores(log_p: np.ndarray, reported_z: np.ndarray, alternative: str) -> np.ndarray:
    """The normal scores of p-values, positive for a rise in expression. A two-sided one takes `reported_z`'s sign."""
    if alternative == "two-sided":
        return np.sign(reported_z) * normal_scores(log_p)
    scores = normal_scores(np.minimum(log_p, _LARGEST_LOG_P), alternative)
    return -scores if alternative == "less" else scores


def _mean_fold_change(
    folds: np.ndarray, errors: np.ndarray, cells: np.ndarray, correlations: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's mean fold change, weighted by treated cells, and its standard error.

    The arguments are pairs x studies. A study without a fold change has no weight.
    """
    shares = cells * ~np.isnan(folds)
    shares /= shares.sum(axis=1, keepdims=True)
    mean = (shares * np.nan_to_num(folds)).sum(axis=1)
    return mean, _error_of_sum(shares * np.nan_to_num(errors), correlations)


def _q_of_fold_changes(folds: np.ndarray, errors: np.ndarray, z: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    """Cochran's Q of the fold changes' square roots; or `otherwise`, for a pair that has a z-score without an error.

    The root stabilises a count's variance, so a study's error does not shrink with its estimate. By the delta method,
    the root of f has the error se(f) / (2 sqrt(f)).
    """
    roots = np.sqrt(folds)
    root_errors = errors / (2 * roots)
    has_error = (root_errors > 0) & (root_errors < np.inf)
    is_comparable = np.all(np.isnan(z) | has_error, axis=1)
    return np.where(is_comparable, cochran_q(roots, root_errors), otherwise)


def _error_of_sum(errors: np.ndarray, correlations: np.ndarray) -> np.ndarray:
    """For each pair, the standard error of a sum of terms with these `errors`, which are pairs x studies.

    Each term has the share rho of its variance, in `correlations`, from one factor that all the studies have.
    """
    independent = np.sum(errors**2 * (1 - correlations), axis=1)
    shared = np.sum(errors * np.sqrt(correlations), axis=1) ** 2
    return np.sqrt(independent + shared)


def _pair_types(types: np.ndarray, pair: np.ndarray) -> np.ndarray:
    """One type for each pair, from each row's type and `pair`. A pair that is a control in any study stays one."""
    labels = pd.unique(types)
    is_negative = pd.Series(types).isin(types_of_family(labels, NEGATIVE))
    is_positive = pd.Series(types).isin(types_of_family(labels, POSITIVE))
    # Within each pair, negative controls come first and positive ones next. The first row then gives the type.
    order = np.lexsort((~is_positive, ~is_negative, pair))
    _, firsts = np.unique(pair[order], return_index=True)
    return types[order[firsts]]
