"""The package's functions, on the values that arrive from R."""

from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

import pyspacrt
from pyspacrt._from_r import studies
from pyspacrt._from_r.formulas import AskR, formula_of_r
from pyspacrt._types import GenotypesSource, Seed
from pyspacrt.io.counts.matrix import LabelledMatrix
from pyspacrt.io.r_wire import NamedSparse
from pyspacrt.options.checks import Options, checked_option, checked_options
from pyspacrt.options.declare import Option, declared
from pyspacrt.options.gwas import GwasOptions
from pyspacrt.options.loco import LocoOptions
from pyspacrt.options.meta import MetaOptions
from pyspacrt.options.qtl import QtlOptions
from pyspacrt.options.screen import ScreenOptions
from pyspacrt.options.sets import SetOptions

_null_models: dict[int, Any] = {}
"""R's latest null models, by their places in its own list of them."""


def _glm_rr(**arguments: Any) -> pd.DataFrame:
    fields = asdict(pyspacrt.glm_rr(**arguments))
    low, high = fields.pop("bounds") or (np.nan, np.nan)
    fields |= fields.pop("diagnostics")
    return pd.DataFrame([fields | {"lower_bound": low, "upper_bound": high}])


def _run_screen(counts: NamedSparse, perturbations: NamedSparse, **arguments: Any) -> pd.DataFrame:
    names = {"gene_names": counts.rows, "target_names": perturbations.rows}
    return pyspacrt.run_screen(counts.matrix.T, perturbations.matrix.T, **names | arguments)


def _by_cell(value: object) -> Any:
    """R's matrices have cells in columns."""
    if isinstance(value, list):
        return [_by_cell(run) for run in value]
    if isinstance(value, NamedSparse):
        return LabelledMatrix(value.matrix.T, pd.Index(value.columns), pd.Index(value.rows))
    return value


def _analyze_screen(
    counts: Any, ask_r: AskR, feature_columns: pd.DataFrame | None = None, **options: Any
) -> dict[str, Any]:
    """`feature_columns` describe the rows of an R object's counts. A formula is text only if it is Python's."""
    runs = _by_cell(counts)
    if feature_columns is not None:
        runs = [replace(run, feature_columns=feature_columns) for run in runs]
    for name in options.keys() & {"guide_counts", "assignments", "depth_counts"}:
        options[name] = _by_cell(options[name])
    if isinstance(options.get("formula"), dict):
        options["formula"] = formula_of_r(ask_r, **options["formula"])
    return studies.for_r(pyspacrt.analyze_screen(runs, **options))


def _test_pairs(counts: NamedSparse, perturbations: NamedSparse, n_pairs: int, **arguments: Any) -> pd.DataFrame:
    """`run_screen` for some of an analysis's `n_pairs`. Cells are in rows, which is how sceptre stores its counts."""
    from pyspacrt.screen.preparation.prepared_screen import MANY_PAIRS

    if "control_targets" in arguments and n_pairs >= MANY_PAIRS:
        arguments["gene_fit"] = "once"
    names = {"gene_names": counts.columns, "target_names": perturbations.columns}
    return pyspacrt.run_screen(counts.matrix, perturbations.matrix, **names | arguments)


def _assign_guides(umis: Any, **options: Any) -> NamedSparse:
    from scipy import sparse

    if isinstance(umis, NamedSparse):
        called = pyspacrt.assign_guides(_by_cell(umis), **options)
        return umis._replace(matrix=called.T)
    frame = pyspacrt.assign_guides(umis, **options)
    return NamedSparse(sparse.csc_array(frame.to_numpy().T), frame.columns, frame.index)


def _run_gwas(**arguments: Any) -> dict[str, Any]:
    from pyspacrt.workflow.gwas import gwas_study, results_with_findings

    genotypes, options = _cohort_inputs(GwasOptions, **arguments)
    study = gwas_study(genotypes, options)
    return studies.table_for_r(study, results_with_findings(study), options)


def _run_set_tests(**arguments: Any) -> dict[str, Any]:
    from pyspacrt.workflow.gwas import results_with_notes
    from pyspacrt.workflow.sets import sets_study

    genotypes, options = _cohort_inputs(SetOptions, **arguments)
    study = sets_study(genotypes, options)
    return studies.table_for_r(study, results_with_notes(study), options)


def _fit_loco(genotypes: Any, phenotypes: Any, covariates: Any, **given: object) -> dict[str, Any]:
    from pyspacrt.workflow.gwas import people_keywords, results_with_notes
    from pyspacrt.workflow.loco import loco_study

    options = checked_options(LocoOptions, people_keywords(_indexed(phenotypes), _indexed(covariates), given))
    study = loco_study(genotypes, options)
    return studies.table_for_r(study, results_with_notes(study), options)


def _run_qtl(genotypes: Any, expression: Any, covariates: Any = None, **options: Any) -> dict[str, Any]:
    return studies.for_r(pyspacrt.run_qtl(genotypes, _by_cell(expression), covariates, **_with_grm(options)))


def _with_grm(options: dict[str, Any]) -> dict[str, Any]:
    """R's matrix has the samples' IDs as its row names, if it has them at all."""
    from pyspacrt.io.samples.grm import Relationships

    if not isinstance(grm := options.get("grm"), NamedSparse):
        return options
    return options | {"grm": grm.matrix if grm.rows is None else Relationships(list(grm.rows), None, grm.matrix)}


def _cohort_inputs(
    options_class: type[Options], genotypes: Any, phenotypes: Any, covariates: Any, rng: Seed = None, **options: Any
) -> tuple[GenotypesSource, Options]:
    """The genotypes, and the other arguments as checked options of this class."""
    from pyspacrt.workflow.gwas import cohort_keywords

    if isinstance(genotypes, NamedSparse):
        options = {"sample_ids": genotypes.rows, "variant_ids": genotypes.columns} | options
        genotypes = genotypes.matrix
    keywords = cohort_keywords(_indexed(phenotypes), _indexed(covariates), rng, _with_grm(options))
    return genotypes, checked_options(options_class, keywords)


def _meta_analyze(inputs: list[Any], **given: object) -> dict[str, Any]:
    from pyspacrt.workflow.meta import meta_study, results_with_alignment

    options = checked_options(MetaOptions, given)
    study = meta_study([studies.from_r(**own) if isinstance(own, dict) else own for own in inputs], options)
    return studies.table_for_r(study, results_with_alignment(study), options)


def _heatmap(table: pd.DataFrame, n_targets: int, n_genes: int) -> pd.DataFrame:
    from pyspacrt.report.heatmap import clustered_effects, strongest_block

    return clustered_effects(strongest_block(table, n_targets, n_genes))


def _declared_options() -> dict[str, Option]:
    classes = (QtlOptions, ScreenOptions, LocoOptions, GwasOptions, SetOptions, MetaOptions)
    return {entry.name: entry for options in classes for entry in declared(options)}


def _options_for_r() -> dict[str, Any]:
    """By an option's kind, R brings its own forms of a value to the one that Python takes."""
    return {
        name: {"kind": entry.kind, "choices": np.array(entry.choices, dtype=object), "high": entry.high}
        for name, entry in _declared_options().items()
    }


def _indexed(frame: Any) -> Any:
    return frame.set_index(".sample") if isinstance(frame, pd.DataFrame) and ".sample" in frame else frame


def _keep_null_model(place: int, **null: Any) -> np.ndarray:
    _null_models[place] = pyspacrt.compat.ScoreTest_wSaddleApprox_NULL_Model(**null)
    return _null_models[place].mu


def _with_null_model(name: str) -> Callable[..., Any]:
    return lambda place, **arguments: getattr(pyspacrt.compat, name)(obj_null=_null_models[place], **arguments)


def _plain(home: Any, name: str) -> Callable[..., Any]:
    """Looked up when it is called, since loading a function imports its machinery."""
    return lambda **arguments: getattr(home or pyspacrt.compat, name)(**arguments)


FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _plain(None, name) for name in ("spaCRT", "dCRT", "GCM", "Saddle_Prob", "Saddle_Prob_fast", "SPAmeta")},
    **{name: _with_null_model(name) for name in ("ScoreTest_SPA", "ScoreTest_SPA_wMeta")},
    "keep_null_model": _keep_null_model,
    "glm_rr": _glm_rr,
    "run_screen": _run_screen,
    "analyze_screen": _analyze_screen,
    "test_pairs": _test_pairs,
    "read_run": lambda folder: studies.for_r(pyspacrt.read_run(folder)),
    "write_report": lambda path, **stored: str(studies.from_r(**stored).report(path)),
    "heatmap": _heatmap,
    "declared_options": _options_for_r,
    "checked_option": lambda name, value: checked_option(_declared_options()[name], value),
    "assign_guides": _assign_guides,
    "cis_pairs": _plain(pyspacrt, "cis_pairs"),
    "run_gwas": _run_gwas,
    "run_set_tests": _run_set_tests,
    "fit_loco": _fit_loco,
    "run_qtl": _run_qtl,
    "meta_analyze": _meta_analyze,
    "echo": lambda value: value,
}
SHOW_PROGRESS = (
    "run_qtl",
    "run_screen",
    "test_pairs",
    "analyze_screen",
    "run_gwas",
    "run_set_tests",
    "fit_loco",
    "meta_analyze",
)
ASK_R = ("analyze_screen",)
