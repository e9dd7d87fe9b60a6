"""spaCRT for any response of the cells, such as a gene set's score or the indicator of a group.

The statistic is S = sum_i (x_i - p_i) a_i, where a is the response's least-squares residual on the covariates, in the
target's cells and the control cells. Only the treatment x is resampled, so the response needs no model.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyspacrt.models.design import Design, Projection, build_design
from pyspacrt.procedures.predictor import resample_predictor, studentise_products
from pyspacrt.scan.budget import Allowance
from pyspacrt.scan.outcomes import Outcomes
from pyspacrt.screen.inputs.pair_types import PairTypes
from pyspacrt.screen.noise.target_noise import TargetNoise
from pyspacrt.screen.pair_tests.fit_per_pair import AgainstControls, Comparison
from pyspacrt.screen.pair_tests.job import Screen
from pyspacrt.screen.pair_tests.leverage import correct_for_leverage
from pyspacrt.screen.pair_tests.plan import PairBlock
from pyspacrt.screen.pair_tests.settings import TestSettings
from pyspacrt.tails import ladder
from pyspacrt.tails.approximate.sum_block import SumBlock

_MOST_KEPT_BYTES = 256 << 20
"""A worker keeps at most this much of the targets' fits from one block to the next."""


@dataclass(frozen=True)
class Shared:
    """What a worker needs for every block. Fields that `Screen` has too are as there."""

    design: Design
    """Of all the cells in use, on which the genes are fitted."""
    comparisons: AgainstControls
    """It gives each target's cells, its controls, and their fitted probabilities of treatment."""
    cells: np.ndarray
    n_stored: int
    target_names: np.ndarray
    settings: TestSettings
    noise: TargetNoise | None
    pair_types: PairTypes | None

    @classmethod
    def of(cls, screen: Screen, settings: TestSettings, budget: Allowance) -> "Shared":
        """Half of the budget's spare memory keeps the targets' fits."""
        controls = np.arange(screen.cells.size) if screen.controls is None else screen.controls
        room = min(budget.spare // (2 * budget.threads), _MOST_KEPT_BYTES)
        comparisons = AgainstControls(screen.covariates, screen.targets, controls, screen.guide_load, settings, room)
        return cls(
            design=build_design(screen.covariates),
            comparisons=comparisons,
            cells=screen.cells,
            n_stored=screen.n_stored,
            target_names=screen.target_names,
            settings=settings,
            noise=screen.noise,
            pair_types=screen.pair_types.of_targets_alone() if screen.pair_types else None,
        )


class Responses(NamedTuple):
    """The responses of a block. They are described as those of gene sets."""

    values: np.ndarray
    """Sets x cells."""
    is_expressed: np.ndarray
    """Sets x cells: whether any of the set's genes has a count."""
    n_genes: np.ndarray
    """How many genes each set was built from."""
    depth_slopes: np.ndarray
    """How far each set's response moves when log depth is off by 1."""


class _Table:
    """The results of a block's tests, with an entry for each, as they are filled in."""

    def __init__(self, size: int) -> None:
        self.outcomes = Outcomes(size)
        self.shift = np.full(size, np.nan)
        """The treated cells' mean response, less that of control cells with the same covariates."""
        self.effect = np.full(size, np.nan)
        """The shift in the response, in standard deviations of the control cells."""
        self.variance = np.full(size, np.inf)
        """Of the shift in the response, from the cells."""
        self.leverage = np.zeros(size)
        """The share of the residuals' variance that their fit on the covariates took."""
        self.n_treated = np.zeros(size, dtype=np.int64)
        self.n_expressing_treated = np.zeros(size, dtype=np.int64)
        self.n_expressing_controls = np.zeros(size, dtype=np.int64)


def test_responses(shared: Shared, pairs: PairBlock, names: np.ndarray, responses: Responses) -> pd.DataFrame:
    """The rows of a block, whose `gene` is each test's place among the responses and their `names`.

    Each test first takes the cells as independent, and is corrected for the leverage of the covariates. That gives
    `cell_p_value`. It is then widened for the random effects of guides and samples, and for the error in the target's
    depth. Those variances are all relative to the one that the cells explain.
    """
    settings = shared.settings
    side = settings.tail.alternative
    n_tests = pairs.row.size

    table = _Table(n_tests)
    rows_by_target = pd.Series(pairs.target).groupby(pairs.target).indices
    for target, rows in rows_by_target.items():
        _test_target(shared, pairs, names, shared.comparisons.comparison(int(target)), responses, rows, table)

    outcomes = table.outcomes
    if settings.corrects_for_leverage:
        outcomes.log_pvalue = correct_for_leverage(outcomes.log_pvalue, table.leverage, side)
    cell_p_value = np.exp(outcomes.log_pvalue)
    replicate_correlation = np.zeros(n_tests)
    if shared.noise:
        # An error in a target's depth moves all the genes of a set together, so it adds up.
        from_depth = responses.depth_slopes[pairs.gene] ** 2 * shared.noise.depth_variance[pairs.target]
        noise = shared.noise.of_responses(responses.values, pairs.gene, pairs.target, from_depth / table.variance)
        widened = noise.widened(outcomes.log_pvalue, outcomes.z, np.ones(n_tests), side)
        outcomes.log_pvalue = widened.log_pvalue
        replicate_correlation = widened.replicate_correlation

    tested = outcomes.columns()
    columns = {
        "row": pairs.row,
        "response_id": names[pairs.gene],
        "grna_target": shared.target_names[pairs.target],
        "n_genes": responses.n_genes[pairs.gene],
        "n_trt": table.n_treated,
        "n_nonzero_trt": table.n_expressing_treated,
        "n_nonzero_cntrl": table.n_expressing_controls,
        **{name: tested[name] for name in ("statistic", "z", "p_value", "neg_log_10_p_value")},
        "effect": table.effect,
        "shift": table.shift,
        **{name: tested[name] for name in ("tail", "status", "error_scale")},
    }
    if settings.keeps_cell_pvalue:
        columns["cell_p_value"] = cell_p_value
        columns["replicate_correlation"] = replicate_correlation
    if shared.pair_types:
        columns["pair_type"] = shared.pair_types.column(pairs.gene, pairs.target)
    return pd.DataFrame(columns)


def _test_target(
    shared: Shared,
    pairs: PairBlock,
    names: np.ndarray,
    comparison: Comparison,
    responses: Responses,
    rows: np.ndarray,
    table: _Table,
) -> None:
    """Fill one target's `rows` of the table, with the test of S = sum_i (x_i - p_i) a_i for each response.

    The shift in the response is S / sum_i Var(x_i), and the effect is that over the standard deviation of a in the
    control cells.
    """
    settings = shared.settings
    outcomes = table.outcomes
    x = comparison.x
    fit = comparison.fit
    is_treated = x > 0
    law = fit.law()
    treatment_variance = law.variance.sum()
    projection = Projection(comparison.design, np.ones(x.size))

    for row in rows.tolist():
        place = pairs.gene[row]
        is_expressed = responses.is_expressed[place, comparison.cells]
        n_expressing = np.count_nonzero(is_expressed)
        expressing_treated = np.count_nonzero(is_expressed & is_treated)
        expressing_controls = n_expressing - expressing_treated
        table.n_treated[row] = np.count_nonzero(is_treated)
        table.n_expressing_treated[row] = expressing_treated
        table.n_expressing_controls[row] = expressing_controls

        if responses.n_genes[place] == 0:
            outcomes.skip(row, "empty")
            continue
        if expressing_treated < settings.min_nonzero_trt or expressing_controls < settings.min_nonzero_cntrl:
            outcomes.skip(row, "filtered")
            continue
        if not fit.converged:
            outcomes.skip(row, "fit_failed")
            continue

        # Without a count in these cells, the response holds nothing but the genes' fitted means.
        a = projection.residual(responses.values[place, comparison.cells]) * (n_expressing > 0)
        statistic = (x - fit.mean) @ a
        variance = (a * a) @ law.variance
        options = settings.tail.for_test(names[place], shared.target_names[pairs.target[row]])
        if settings.test == "gcm":
            outcomes.put(row, studentise_products(x, fit, a, options))
        else:
            # The compiled saddlepoint spares the plain engine its root search. NaN leaves that to it.
            known_log_tail = np.nan
            if options.tail == "checked" and variance:
                z = np.array([statistic / np.sqrt(variance)])
                log_tails, _ = ladder.fast_saddlepoints(SumBlock(law, a), z, options)
                known_log_tail = log_tails[0]
            outcomes.put(row, resample_predictor(x, fit, a, options, known_log_tail))

        table.leverage[row] = comparison.leverage
        if variance > 0:
            table.shift[row] = statistic / treatment_variance
            table.variance[row] = variance / treatment_variance**2
            if expressing_controls:
                table.effect[row] = statistic / treatment_variance / a[~is_treated].std()
