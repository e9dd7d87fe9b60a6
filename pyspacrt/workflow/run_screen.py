"""`run_screen`: a screen that is held in memory."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt._types import CountsSource, CovariateValues, Seed, TableSource
from pyspacrt.models.covariates import parse_covariates
from pyspacrt.options.screen import CORRECTIONS
from pyspacrt.options.shared_docs import with_shared_docs
from pyspacrt.scan.budget import allowance
from pyspacrt.scan.execute import thread_count
from pyspacrt.scan.finish import tables_in_memory
from pyspacrt.scan.job import Resources
from pyspacrt.scan.outcomes import plain_text, seed_from
from pyspacrt.screen.inputs.gene_counts import MatrixGenes
from pyspacrt.screen.inputs.matrices import checked_inputs, locate_pairs
from pyspacrt.screen.pair_tests.job import WARM_UP, Screen, cell_memory, control_cells, screen_job
from pyspacrt.screen.pair_tests.plan import PairPlan, locate
from pyspacrt.screen.pair_tests.settings import checked_settings
from pyspacrt.screen.pair_tests.table import NOT_TESTS
from pyspacrt.screen.preparation.outcome_covariates import warn_of_labels
from pyspacrt.screen.questions.gene_sets import gene_sets_job, programmes
from pyspacrt.workflow.releases import screen_safeguards


@with_shared_docs
def run_screen(
    counts: CountsSource,
    perturbations: CountsSource,
    covariates: CovariateValues = None,
    pairs: TableSource = None,
    *,
    gene_names: Sequence[str] | None = None,
    target_names: Sequence[str] | None = None,
    layer: str | None = None,
    formula: str | None = None,
    control_targets: Sequence[str] | None = None,
    gene_sets: TableSource = None,
    gene_fit: str = "pair",
    test: str = "spacrt",
    transform: str = "none",
    dispersion: str | float = "two_step",
    alternative: str = "two-sided",
    two_sided: str = "double",
    tail: str = "checked",
    fallback: str = "exact",
    rtol: float = 0.01,
    refine_below: float | None = None,
    n_resamples: int = 9999,
    rng: Seed = None,
    min_nonzero_trt: int = 0,
    min_nonzero_cntrl: int = 0,
    fdr: float = 0.1,
    correction: str = "bh",
    effect_size: str = "fitted",
    as_in: str | None = None,
    threads: int | None = None,
    memory: str | int | None = None,
    client: Any = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Test perturbation-gene pairs, on assignments and covariates that are ready. See docs/outputs.md.

    Parameters
    ----------
    counts
        Raw UMI counts, cells by genes: AnnData, a data frame, or a dense or sparse matrix.
    perturbations
        0 or 1, cells by targets, in any of the same forms. Labelled rows are matched by label.
    covariates
        An array or data frame; with AnnData counts, also a list of `obs` columns.
    pairs
        A table with `response_id` and `grna_target`. None means every pair.
    gene_names, target_names
        Labels for the genes and the targets of bare matrices.
    layer
        The AnnData layer that holds the counts.
    formula
        Builds the covariates from the columns of `covariates` (or of `obs`), as "~ log(depth) + batch".
    control_targets
        The non-targeting targets. If given, each target is compared with the cells that have only those, and not with
        all other cells.
    gene_sets
        A GMT file, a table of `set`, `gene` and perhaps `weight`, or a dictionary of each set's genes. The sets are
        then tested in place of the genes, and `response_id` names them. See docs/questions.md.
    gene_fit
        With `control_targets`, "pair" fits the gene anew for each pair. "once" fits it on the control cells, which is
        far faster; the table then has compact columns, and says in `gene_fit` which pairs were refitted.
    test
        "spacrt", "gcm", "score" or "dcrt".
    transform
        "none" tests raw counts. "log" tests log-normalised ones, which has more power for an abundant gene that varies
        widely among cells. Fold changes are of raw counts either way.
    min_nonzero_trt, min_nonzero_cntrl
        Pairs with fewer expressing cells get the status "filtered".
    fdr
        The level at which a q-value is significant.
    correction
        How q-values allow for the number of tests: "bh", "by", "bonferroni", "holm", "hochberg" or "none".
    effect_size
        "fitted" is a consistent fold change; "one_step" is observed over fitted counts, as in 0.1.0.
    as_in
        "0.2.0" gives that release's numbers. See docs/upgrading.md.
    SHARED

    Returns
    -------
    pandas.DataFrame
        One row a pair, in the order asked.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> screen = ps.simulate.screen(2000, 5, 3, 4, rng=0)
    >>> len(ps.run_screen(screen.counts, screen.perturbations, screen.covariates))
    15
    """
    settings = checked_settings(
        test,
        dispersion,
        min_nonzero_trt,
        min_nonzero_cntrl,
        effect_size,
        gene_fit,
        transform,
        screen_safeguards(as_in),
        alternative=alternative,
        two_sided=two_sided,
        tail=tail,
        fallback=fallback,
        rtol=rtol,
        n_resamples=n_resamples,
        refine_below=refine_below,
        seed=seed_from(rng),
    )
    _checks.number("fdr", fdr, 0, 1)
    _checks.choice("correction", correction, CORRECTIONS)
    resources = Resources(thread_count(threads), memory, client, progress)
    inputs = checked_inputs(counts, perturbations, covariates, gene_names, target_names, layer, formula)
    genes, targets = inputs.genes, inputs.targets
    n = genes.matrix.shape[0]
    controls = None
    if control_targets is not None:
        chosen = locate(np.atleast_1d(np.array(control_targets, dtype=object)), "control target", targets.names)
        controls = control_cells(targets.matrix, np.isin(np.arange(targets.names.size), chosen))
    sets = None if gene_sets is None else programmes(gene_sets, genes.names)
    if sets and (gene_fit, effect_size) != ("pair", "fitted"):
        raise InputError("gene_fit and effect_size are for single genes, and do not apply to gene_sets.")
    responses = sets.names if sets else genes.names
    listed = locate_pairs(pairs, responses, targets.names)
    plan = PairPlan(n, responses.size, targets.names.size if pairs is None else 0, *listed)
    parsed = parse_covariates(inputs.covariates, n, "covariates")
    screen = Screen(
        MatrixGenes(genes.matrix), genes.names, n, np.arange(n), parsed, targets.matrix, targets.names, controls
    )
    warn_of_labels(parsed, targets.matrix, targets.names)
    outside = NOT_TESTS if settings.safeguards.q_values_for_discoveries_only else {}
    table = {"name": "results", "rows": [0, plan.size], "fdr": fdr, "correction": correction, "outside": outside}
    table["shrinks"] = settings.has_intervals and not sets
    if sets:
        budget = allowance(memory, cell_memory(screen.cells.size, 2), 0, resources.threads, "these gene sets")
        job = gene_sets_job(screen, sets, plan, settings, budget)
    else:
        job = screen_job(screen, plan, settings, resources)
    with job.helped(resources, WARM_UP) as helped:
        frame = tables_in_memory(job.frames(helped), [table])["results"]
    return frame if gene_fit == "once" else plain_text(frame)
