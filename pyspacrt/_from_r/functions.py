"""The package's functions, on the values that arrive from R."""

import json
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

import pyspacrt
from pyspacrt._types import GenotypesSource, PeopleSource
from pyspacrt.io.counts.matrix import LabelledMatrix
from pyspacrt.io.r_wire import NamedSparse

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


def _study_fields(study: Any) -> dict[str, Any]:
    """All that a report needs, so that R can ask for one later, even after saving and reloading."""
    if study._shard:
        return {"tables": {}, "summary": study.summary()}
    fields = {"tables": study._stored_tables(), "summary": study.summary(), "kind": study._run.manifest["kind"]}
    return fields | {"manifest": json.dumps(study._run.manifest, default=str)}


def _analyze_screen(counts: Any, feature_columns: pd.DataFrame | None = None, **options: object) -> dict[str, Any]:
    """`feature_columns` describe the rows of an R object's counts."""
    runs = _by_cell(counts)
    if feature_columns is not None:
        runs = [replace(run, feature_columns=feature_columns) for run in runs]
    matrices = {
        name: _by_cell(options[name]) for name in ("guide_counts", "assignments", "depth_counts") if name in options
    }
    return _study_fields(pyspacrt.analyze_screen(runs, **options | matrices))


def _write_report(manifest: str, tables: dict[str, pd.DataFrame], path: str) -> str:
    from pyspacrt.scan.stored import RunInMemory
    from pyspacrt.workflow.reading import STUDIES

    run = RunInMemory(json.loads(manifest), tables)
    return str(STUDIES[run.manifest["kind"]](run).report(path))


def _assign_guides(umis: Any, **options: Any) -> NamedSparse:
    from scipy import sparse

    if isinstance(umis, NamedSparse):
        called = pyspacrt.assign_guides(_by_cell(umis), **options)
        return umis._replace(matrix=called.T)
    frame = pyspacrt.assign_guides(umis, **options)
    return NamedSparse(sparse.csc_array(frame.to_numpy().T), frame.columns, frame.index)


def _on_cohort(name: str) -> Callable[..., dict[str, Any]]:
    def run(
        genotypes: GenotypesSource, phenotypes: PeopleSource, covariates: PeopleSource, **arguments: object
    ) -> dict[str, Any]:
        from pyspacrt.io.samples.grm import Relationships

        if isinstance(genotypes, NamedSparse):
            arguments = {"sample_ids": genotypes.rows, "variant_ids": genotypes.columns} | arguments
            genotypes = genotypes.matrix
        if isinstance(grm := arguments.get("grm"), NamedSparse):
            arguments["grm"] = grm.matrix if grm.rows is None else Relationships(list(grm.rows), None, grm.matrix)
        table = getattr(pyspacrt, name)(genotypes, _indexed(phenotypes), _indexed(covariates), **arguments)
        return {"table": table, "notes": np.array(table.attrs["notes"], dtype=object)}

    return run


def _meta_analyze(studies: list[Any], **options: object) -> dict[str, Any]:
    from pyspacrt.scan.stored import RunInMemory
    from pyspacrt.workflow.reading import STUDIES

    def opened(study: Any) -> Any:
        if not isinstance(study, dict):
            return study
        run = RunInMemory(json.loads(study["manifest"]), {"results": study["results"]})
        return STUDIES[run.manifest["kind"]](run)

    table = pyspacrt.meta_analyze(list(map(opened, studies)), **options)
    return {"table": table, "notes": np.array(table.attrs["notes"], dtype=object)}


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
    "read_run": lambda folder: _study_fields(pyspacrt.read_run(folder)),
    "write_report": _write_report,
    "assign_guides": _assign_guides,
    "cis_pairs": _plain(pyspacrt, "cis_pairs"),
    "run_gwas": _on_cohort("run_gwas"),
    "run_set_tests": _on_cohort("run_set_tests"),
    "meta_analyze": _meta_analyze,
    "echo": lambda value: value,
}
SHOW_PROGRESS = ("run_screen", "analyze_screen", "run_gwas", "run_set_tests", "meta_analyze")
