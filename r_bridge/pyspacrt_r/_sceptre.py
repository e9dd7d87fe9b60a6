"""sceptre on `run_screen`'s inputs, and a sceptre_object as those inputs."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyspacrt import _checks
from pyspacrt._types import CountsSource, PeopleSource, Seed, TableSource
from pyspacrt.options.screen import CORRECTIONS
from pyspacrt_r._session import call_r, r_seed

_ANALYSES = {"calibration": "run_calibration_check", "power": "run_power_check", "discovery": "run_discovery_analysis"}
_SIDES = {"two-sided": "both", "less": "left", "greater": "right"}


class SceptreResults(NamedTuple):
    """Tables that join to `run_screen`'s on response_id and grna_target; None for an analysis with no pairs."""

    calibration: Any
    power: Any
    discovery: Any


def sceptre(
    counts: CountsSource,
    perturbations: CountsSource,
    covariates: PeopleSource = None,
    pairs: TableSource = None,
    *,
    gene_names: Sequence[str] | None = None,
    target_names: Sequence[str] | None = None,
    layer: str | None = None,
    formula: str | None = None,
    control_targets: Sequence[str] | None = None,
    non_targeting: Sequence[str] | None = None,
    positive_controls: Any = None,
    alternative: str = "two-sided",
    min_nonzero: int = 7,
    min_nonzero_trt: int | None = None,
    min_nonzero_cntrl: int | None = None,
    fdr: float = 0.1,
    correction: str = "bh",
    n_calibration_pairs: int | None = None,
    seed: int | None = None,
    rng: Seed = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> SceptreResults:
    """sceptre's calibration check, power check and discovery analysis.

    sceptre's depth QC is off, so that it sees the same cells as `run_screen`. The options that choose our own test and
    tail have no counterpart in it.

    Parameters
    ----------
    counts, perturbations, covariates, pairs, gene_names, target_names, layer, formula, alternative, fdr, correction
        As in `pyspacrt.run_screen`.
    control_targets
        Selects sceptre's low-MOI analysis, which drops cells with several targets or none.
    non_targeting
        At high MOI, the negative controls.
    positive_controls
        A table like `pairs`.
    min_nonzero, min_nonzero_trt, min_nonzero_cntrl
        The fewest expressing cells. The first serves where the others are not given.
    n_calibration_pairs
        By default, sceptre's own number.
    seed, rng
        R's seed, or a NumPy generator to draw it from.
    threads, progress
        It runs on one of the threads, and refuses to draw progress.

    Returns
    -------
    SceptreResults
        The tables `calibration`, `power` and `discovery`; None for an analysis with no pairs.

    Examples
    --------
    >>> import pyspacrt as ps, pyspacrt_r
    >>> data = ps.simulate.screen(2000, 8, 3, 10, prevalence=0.1, rng=0)
    >>> len(pyspacrt_r.sceptre(data.counts, data.perturbations, data.covariates, seed=1).discovery)
    24
    """
    import pandas as pd

    from pyspacrt.io.r_wire import NamedSparse
    from pyspacrt.models.covariates import parse_covariates
    from pyspacrt.models.design import build_design
    from pyspacrt.screen.inputs.matrices import checked_inputs, locate_pairs
    from pyspacrt.screen.pair_tests.plan import locate

    if progress:
        raise _checks.InputError("sceptre draws no progress through the bridge; leave progress out.")
    least = [min_nonzero if by_side is None else by_side for by_side in (min_nonzero_trt, min_nonzero_cntrl)]
    side = _SIDES[_checks.choice("alternative", alternative, _SIDES)]
    genes, targets, covariates = checked_inputs(
        counts, perturbations, covariates, gene_names, target_names, layer, formula
    )
    controls = next((list(listed) for listed in (control_targets, non_targeting) if listed is not None), [])
    is_control = np.isin(np.arange(targets.names.size), locate(controls, "control target", targets.names))
    # sceptre restricts names, and builds a formula from them, so it sees only names that we make.
    gene_ids, target_ids = (
        np.array([f"{letter}{k}" for k in range(labels.names.size)], dtype=object)
        for letter, labels in (("g", genes), ("t", targets))
    )

    def table(gene: np.ndarray, target: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame({"grna_target": target_ids[target], "response_id": gene_ids[gene]})[
            ~is_control[target]
        ].drop_duplicates()

    every_pair = np.divmod(np.arange(gene_ids.size * target_ids.size if pairs is None else 0), target_ids.size)
    discovery = table(*(every_pair if pairs is None else locate_pairs(pairs, genes.names, targets.names)))
    positive = table(*locate_pairs(positive_controls, genes.names, targets.names))
    # sceptre refuses a design that has lost rank; this one spans the same space and has not.
    design = (
        build_design(parse_covariates(covariates, genes.matrix.shape[0], "covariates"))
        .warn_of_dropped()
        .matrix()[:, 1:]
    )
    wanted = {
        "calibration": is_control.sum() > (control_targets is not None),
        "power": len(positive),
        "discovery": len(discovery),
    }
    results = call_r(
        "sceptre",
        packages=("sceptre",),
        seed=r_seed(seed, rng),
        counts=NamedSparse(genes.matrix.T, gene_ids, None),
        guides=NamedSparse(targets.matrix.T, "i" + target_ids, None),
        guide_targets=pd.DataFrame(
            {"grna_id": "i" + target_ids, "grna_target": np.where(is_control, "non-targeting", target_ids)}
        ),
        covariates=pd.DataFrame(design).add_prefix("z") if design.size else None,
        pairs=discovery,
        positive=positive,
        moi="high" if control_targets is None else "low",
        side=side,
        analyses=np.array([_ANALYSES[name] for name, run in wanted.items() if run], dtype=object),
        least=np.array([_checks.whole_number("min_nonzero", count, 0) for count in least]),
        fdr=_checks.number("fdr", fdr, 0, 1),
        correction={"bh": "BH", "by": "BY"}.get(_checks.choice("correction", correction, CORRECTIONS), correction),
        n_calibration=n_calibration_pairs,
    )

    def renamed(frame: Any) -> Any:
        return frame.assign(
            response_id=[genes.names[int(name[1:])] for name in frame["response_id"]],
            grna_target=[
                "&".join(targets.names[int(part.lstrip("it"))] for part in name.split("&"))
                for name in frame["grna_target"]
            ],
        )

    return SceptreResults(*(renamed(results[name]) if name in results else None for name in _ANALYSES.values()))


def from_sceptre(sceptre_object: Any) -> dict[str, Any]:
    """A `sceptre_object` as arguments for `run_screen`.

    Parameters
    ----------
    sceptre_object
        An rpy2 object, or the path of an .rds file.

    Returns
    -------
    dict
        Its cells in use, assignments, covariates, control group, side, level, pair QC and discovery pairs.

    Examples
    --------
    >>> import pyspacrt as ps, pyspacrt_r
    >>> from rpy2.robjects import r
    >>> made = r('''{
    ...   set.seed(1)
    ...   counts <- matrix(rpois(4000, 3), 8, dimnames = list(letters[1:8], NULL))
    ...   guides <- matrix(9 * rbinom(1000, 1, 0.3), 2, dimnames = list(c("g1", "g2"), NULL))
    ...   targets <- data.frame(grna_id = c("g1", "g2"), grna_target = c("A", "B"))
    ...   object <- sceptre::set_analysis_parameters(sceptre::import_data(counts, guides, targets, "high"))
    ...   sceptre::assign_grnas(object, method = "thresholding")
    ... }''')
    >>> pyspacrt_r.from_sceptre(made)["target_names"]
    ['A', 'B']
    """
    from pyspacrt.io.text import existing

    if isinstance(sceptre_object, str | Path):
        inputs = call_r("sceptre_inputs", packages=("Matrix",), path=str(existing(sceptre_object)))
    elif hasattr(sceptre_object, "__sexp__"):
        inputs = call_r("sceptre_inputs", packages=("Matrix",), live=sceptre_object)
    else:
        raise _checks.InputError(f"Give an .rds path or an rpy2 object; got {type(sceptre_object).__name__}.")
    for matrix, names in (("counts", "gene_names"), ("perturbations", "target_names")):
        inputs[matrix], inputs[names] = inputs[matrix].matrix.T, list(inputs[matrix].rows)
    return inputs
