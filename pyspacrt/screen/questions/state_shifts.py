"""Whether a target moves cells into each group, or out of it: the table `group_shares`.

That is spaCRT with the group's indicator as the response (see `responses`), with the random effects of guides and
samples that any response has. Depth is no covariate here, since a cell's state sets its depth.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyspacrt.models.covariates import Covariates, Factor
from pyspacrt.scan.budget import Allowance
from pyspacrt.scan.job import Job
from pyspacrt.screen.inputs.chosen_pairs import NO_PAIRS
from pyspacrt.screen.noise.target_noise import TargetNoise
from pyspacrt.screen.pair_tests.plan import PairBlock, PairPlan
from pyspacrt.screen.preparation.prepared_screen import PreparedScreen
from pyspacrt.screen.questions.responses import Responses, Shared, test_responses

_KEPT = ["z", "p_value", "neg_log_10_p_value", "tail", "status", "cell_p_value", "pair_type"]
_UNLABELLED = "(no label)"


class _Groups(NamedTuple):
    """What a worker needs for every block."""

    tests: Shared
    labels: Factor


def state_shifts_job(prepared: PreparedScreen, labels: Factor, budget: Allowance) -> tuple[Job, int]:
    """The job that tests each of the library's targets with each group, and its number of rows."""
    whole = prepared.screen
    covariates = prepared.adjustment.without_depth(whole.cells, leaving_out=labels.name)
    settings = prepared.settings
    # The options on counts do not apply, and a move may go either way.
    tail = replace(settings.tail, alternative="two-sided")
    test = "spacrt" if settings.test == "score" else settings.test
    settings = replace(settings, test=test, tail=tail, min_nonzero_trt=0, min_nonzero_cntrl=0)
    noise = _noise_given(prepared, covariates)
    tests = Shared.of(replace(whole, covariates=covariates, noise=noise), settings, budget)
    if np.any(labels.codes < 0):
        # Whether a cell could be labelled may itself be a target's effect, and the shares must sum to 1.
        codes = np.where(labels.codes < 0, len(labels.levels), labels.codes)
        labels = Factor(labels.name, codes, [*labels.levels, _UNLABELLED])
    plan = PairPlan(whole.cells.size, len(labels.levels), prepared.opened.units.count, *NO_PAIRS)
    return Job(_test_block, _Groups(tests, labels), plan.count, plan.block, budget.threads), plan.size


def _noise_given(prepared: PreparedScreen, covariates: Covariates) -> TargetNoise:
    """The noise that is left under these covariates. The genes' covariates would explain much of the states' away."""
    whole = prepared.screen
    adjusted = prepared.adjusted._replace(covariates=covariates, without_depth=covariates)
    measured = prepared.design.measured(whole.cells, prepared.assigned, whole.controls, adjusted, whole=prepared.noise)
    return replace(prepared.target_noise(measured, whole.targets, adjusted), is_for_states=True)


def _test_block(shared: _Groups, pairs: PairBlock) -> pd.DataFrame:
    """The groups stand where a block's genes do."""
    is_in_group = shared.labels.codes == pairs.genes[:, None]
    names = np.array(shared.labels.levels, dtype=object)[pairs.genes]
    responses = Responses(is_in_group * 1.0, is_in_group, np.ones(names.size, np.int64), np.zeros(names.size))
    tested = test_responses(shared.tests, pairs, names, responses)

    share = tested["n_nonzero_trt"] / tested["n_trt"].where(tested["n_trt"] > 0)
    control_share = (share - tested["shift"]).clip(0, 1)
    columns = {
        "row": tested["row"],
        "grna_target": tested["grna_target"],
        "group": tested["response_id"],
        "n_trt": tested["n_trt"],
        "share": share,
        "control_share": control_share,
        "odds_ratio": share * (1 - control_share) / (control_share * (1 - share)),
    }
    return pd.DataFrame(columns | {name: tested[name] for name in _KEPT if name in tested})
