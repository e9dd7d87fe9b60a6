"""Whether a target moves cells from one group to another, which the tests within groups would miss.

This is the G test of independence, in the table of (the target's cells, the control cells) x the k groups:

    G = 2 sum O log(O / E),    on k - 1 degrees of freedom.

Clones and samples have shares of their own, so G is divided by the factor by which the noise model inflates its mean.
It is then referred to an F distribution, which allows for the error in that factor (see `noise.moderation`).
"""

import warnings

import numpy as np
import pandas as pd
from scipy import sparse, special

from pyspacrt import _checks
from pyspacrt.models.covariates import Factor
from pyspacrt.screen.inputs.library import indicator
from pyspacrt.screen.noise.moderation import Extra, moderated_log_tails
from pyspacrt.screen.noise.target_noise import TargetNoise
from pyspacrt.screen.pair_tests.job import Screen

_SHARES_LEVEL = 0.01
"""The tests of shares have this level for all the targets together, by Bonferroni's correction."""
_NOTABLE_SHIFT = 0.03
"""A notable move has this deviance for each cell. A group that goes from 15% of the cells to 22% gives this much."""
_TINY = 1e-300


def share_tests(groups: Factor, screen: Screen, loads: np.ndarray, control_guides: np.ndarray) -> pd.DataFrame:
    """A row for each target: its p-value, and whether it `moves_groups` both significantly and notably.

    `groups` and `loads` have each cell's group and number of guides. Groups that take up more guides hold more of every
    target's cells. So the control cells are counted once as they are, and once by their loads, and the target must
    differ from both. `control_guides` are the targets that measure guide noise.
    """
    n_groups = len(groups.levels)
    n_cells = groups.codes.size
    labelled = np.flatnonzero(groups.codes >= 0)
    in_group = indicator(groups.codes[labelled], labelled, (n_groups, n_cells)).astype(float)
    treated = (in_group @ screen.targets).toarray()
    sizes = treated.sum(axis=0)

    is_control = np.ones(n_cells)
    if screen.controls is not None:
        is_control = np.isin(np.arange(n_cells), screen.controls).astype(float)
    n_controls = is_control.sum()
    by_cells = _control_counts(in_group, screen.targets, is_control, n_controls)
    by_loads = _control_counts(in_group, screen.targets, is_control * loads, n_controls)
    deviance = np.minimum(_deviances(treated, by_cells), _deviances(treated, by_loads))
    freedom = np.full(sizes.size, n_groups - 1)

    noise = screen.noise
    assert noise is not None
    if noise.samples:
        extra = _inflation_by_samples(noise, in_group, sizes.size)
    else:
        extra = noise.of_chi_squares(deviance / freedom, freedom, control_guides)
    inflation = 1 + extra.variance
    log_pvalues = moderated_log_tails(deviance / inflation, freedom, extra.uncertainty / inflation**2)
    p_values = np.exp(log_pvalues)

    shift = (deviance - freedom) / np.maximum(sizes, 1)
    is_significant = p_values < _SHARES_LEVEL / p_values.size
    return pd.DataFrame({"group_shares_p_value": p_values, "moves_groups": is_significant & (shift > _NOTABLE_SHIFT)})


def _control_counts(
    in_group: sparse.csc_array, targets: sparse.csc_array, weights: np.ndarray, n_controls: float
) -> np.ndarray:
    """Groups x targets: the weighted number of control cells that lack the target.

    `in_group` is groups x cells, and `targets` is cells x targets. `weights` is 0 in the cells that are no controls,
    and is rescaled here to add up to `n_controls`.
    """
    in_all = in_group @ weights
    with_target = (in_group @ (targets * weights[:, None])).toarray()
    counts = in_all[:, None] - with_target
    counts *= n_controls / max(weights.sum(), 1)
    return np.maximum(counts, 0)


def _deviances(treated: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """For each target, the G statistic of independence of side and group. Both arrays are groups x targets."""
    observed = np.array([treated, controls])
    group_totals = observed.sum(axis=0, keepdims=True)
    side_totals = observed.sum(axis=1, keepdims=True)
    totals = np.maximum(observed.sum(axis=(0, 1)), _TINY)
    expected = group_totals * side_totals / totals
    terms = special.xlogy(observed, observed / np.maximum(expected, _TINY))
    return np.maximum(2 * terms.sum(axis=(0, 1)), 0)


def _inflation_by_samples(noise: TargetNoise, in_group: sparse.csc_array, n_targets: int) -> Extra:
    """Where samples are the units: what the random effects add to each target's G, relative to its null mean.

    Each group's indicator is taken as a response of the cells, and its extra variance is averaged over the groups.
    """
    n_groups = in_group.shape[0]
    group, target = np.indices((n_groups, n_targets)).reshape(2, -1)
    indicators = in_group.toarray().astype(np.float32)
    extra = noise.of_responses(indicators, group, target, np.zeros(group.size)).extra
    by_group = np.reshape(extra, (len(extra), n_groups, n_targets))
    return Extra(*by_group.mean(axis=1))


def warn_of_moved_groups(name: str, targets: np.ndarray) -> None:
    """Warn of these targets, if any. `name` is that of the column of groups."""
    if targets.size:
        warnings.warn(
            f"The cells of {_checks.some(targets)} fall in the groups of {name!r} in other shares than the control "
            "cells do. If a perturbation can move a cell to another group, as to another cluster, the tests within "
            "groups miss that effect and compare unlike cells. If the groups were fixed beforehand, as donors are, "
            "they are sound.",
            stacklevel=3,
        )
