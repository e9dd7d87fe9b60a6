"""Saddlepoint p-values for resampling tests.

The names in ``__all__`` are the public interface. They load on first use, so that importing is instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.4.0"

if TYPE_CHECKING:
    from pyspacrt import compat, laws, simulate
    from pyspacrt._checks import InputError
    from pyspacrt.models.lasso import Lasso
    from pyspacrt.procedures.predictor import dcrt, gcm, spacrt
    from pyspacrt.procedures.response import glm_rr, score_test, sign_flip, wild_bootstrap
    from pyspacrt.report import plots
    from pyspacrt.screen.inputs.cis import cis_pairs
    from pyspacrt.screen.preparation.assignment import assign_guides
    from pyspacrt.tails.engine import tail_probability
    from pyspacrt.tails.result import Result
    from pyspacrt.workflow.gwas import run_gwas
    from pyspacrt.workflow.loco import fit_loco
    from pyspacrt.workflow.meta import meta_analyze
    from pyspacrt.workflow.qtl import run_qtl
    from pyspacrt.workflow.reading import read_run
    from pyspacrt.workflow.run_screen import run_screen
    from pyspacrt.workflow.screen import analyze_screen
    from pyspacrt.workflow.sets import run_set_tests

__all__ = [
    "InputError",
    "Lasso",
    "Result",
    "analyze_screen",
    "assign_guides",
    "cis_pairs",
    "compat",
    "dcrt",
    "fit_loco",
    "gcm",
    "glm_rr",
    "laws",
    "meta_analyze",
    "plots",
    "read_run",
    "run_gwas",
    "run_qtl",
    "run_screen",
    "run_set_tests",
    "score_test",
    "sign_flip",
    "simulate",
    "spacrt",
    "tail_probability",
    "wild_bootstrap",
]

_MODULES = {"compat": "compat", "laws": "laws", "plots": "report.plots", "simulate": "simulate"}
_HOMES = {
    "InputError": "_checks",
    "Lasso": "models.lasso",
    "Result": "tails.result",
    "analyze_screen": "workflow.screen",
    "assign_guides": "screen.preparation.assignment",
    "cis_pairs": "screen.inputs.cis",
    "fit_loco": "workflow.loco",
    "meta_analyze": "workflow.meta",
    "run_set_tests": "workflow.sets",
    "read_run": "workflow.reading",
    "run_gwas": "workflow.gwas",
    "run_qtl": "workflow.qtl",
    "run_screen": "workflow.run_screen",
    "tail_probability": "tails.engine",
    **dict.fromkeys(["dcrt", "gcm", "spacrt"], "procedures.predictor"),
    **dict.fromkeys(["glm_rr", "score_test", "sign_flip", "wild_bootstrap"], "procedures.response"),
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        value = import_module(f"pyspacrt.{_MODULES[name]}")
    elif name in _HOMES:
        value = getattr(import_module(f"pyspacrt.{_HOMES[name]}"), name)
    else:
        raise AttributeError(f"module 'pyspacrt' has no attribute {name!r}")
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
