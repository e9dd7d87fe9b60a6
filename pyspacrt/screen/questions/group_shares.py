"""Whether a target moves cells from one group to another, which the tests within groups would miss."""

import warnings

import numpy as np
import pandas as pd
from scipy import special

from pyspacrt import _checks
from pyspacrt.models.covariates import Factor
from pyspacrt.screen.inputs.library import indicator
from pyspacrt.screen.noise.moderation import Extra, moderated_log_tails
from pyspacrt.screen.pair_tests.job import Screen

_SHARES_LEVEL = 0.01
"""For all the targets together."""
_NOTABLE_SHIFT = 0.03
"""A deviance for each cell. A group that goes from 15% of the cells to 22% gives this much."""


def share_tests(groups: Factor, screen: Screen, loads: np.ndarray, control_guides: np.ndarray) -> pd.DataFrame:
    """For each target, the G test of whether its cells fall in the groups as its control cells do.

    Groups that take up more guides hold more of every target's cells. So the control cells are counted once as they
    are, and once by their `loads` of guides, and the target must differ from both. Clones and samples have shares of
    their own, which the noise model allows for. `control_guides` are the targets that measure guide noise.
    """
    labelled = np.flatnonzero(groups.codes >= 0)
    members = indicator(groups.codes[labelled], labelled, (len(groups.levels), groups.codes.size)).astype(float)
    treated = (members @ screen.targets).toarray()
    is_control = np.isin(np.arange(loads.size), screen.controls) if screen.controls is not None else np.ones(loads.size)
    deviances = []
    for weights in (is_control * 1.0, is_control * loads):
        others = (members @ weights)[:, None] - (members @ (screen.targets * weights[:, None])).toarray()
        others *= is_control.sum() / max(weights.sum(), 1)
        deviances.append(_deviances(np.array([treated, np.maximum(others, 0)])))
    deviance, freedom, sizes = np.minimum(*deviances), len(groups.levels) - 1, treated.sum(axis=0)
    shift = (deviance - freedom) / np.maximum(sizes, 1)
    noise, freedoms = screen.noise, np.full(sizes.size, freedom)
    assert noise is not None
    if noise.samples:
        group, target = np.indices((freedom + 1, sizes.size)).reshape(2, -1)
        by_group = noise.of_responses(members.toarray().astype(np.float32), group, target, np.zeros(group.size)).extra
        extra = Extra(*np.reshape(by_group, (len(by_group), freedom + 1, -1)).mean(axis=1))
    else:
        extra = noise.of_chi_squares(deviance / freedom, freedoms, control_guides)
    total = 1 + extra.variance
    p_values = np.exp(moderated_log_tails(deviance / total, freedoms, extra.uncertainty / total**2))
    moves_groups = (p_values < _SHARES_LEVEL / p_values.size) & (shift > _NOTABLE_SHIFT)
    return pd.DataFrame({"group_shares_p_value": p_values, "moves_groups": moves_groups})


def _deviances(tables: np.ndarray) -> np.ndarray:
    """The G statistic of independence. `tables` is sides x groups x targets."""
    totals = np.maximum(tables.sum(axis=(0, 1)), 1e-300)
    expected = tables.sum(axis=0, keepdims=True) * tables.sum(axis=1, keepdims=True) / totals
    terms = special.xlogy(tables, tables / np.maximum(expected, 1e-300))
    return np.maximum(2 * terms.sum(axis=(0, 1)), 0)


def warn_of_moved_groups(name: str, targets: np.ndarray) -> None:
    if targets.size:
        warnings.warn(
            f"The cells of {_checks.some(targets)} fall in the groups of {name!r} in other shares than the control "
            "cells do. If a perturbation can move a cell to another group, as to another cluster, the tests within "
            "groups miss that effect and compare unlike cells. If the groups were fixed beforehand, as donors are, "
            "they are sound.",
            stacklevel=3,
        )
