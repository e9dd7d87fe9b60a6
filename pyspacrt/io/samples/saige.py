"""SAIGE's step-1 output: the null model (.rda) and the variance ratios. R is not needed."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyspacrt._checks import InputError, optional_module
from pyspacrt.io.samples.rda import read_parts
from pyspacrt.io.text import existing, read_text

_FAMILIES = {"binary": "binomial", "count": "poisson", "survival": "poisson", "quantitative": "gaussian"}
"""A frailty model is tested in its Poisson form."""
_PARTS = (
    *("traitType", "sampleID", "theta", "y", "X", "fitted.values", "residuals"),
    *("LOCOResult", "isLOCO", "obj.noK", "X1"),
)


class SaigeModel(NamedTuple):
    samples: list[str]
    kind: str
    y: np.ndarray
    covariates: np.ndarray
    means: dict[str | None, np.ndarray]
    """For each left-out chromosome, and under None for the whole genome, as far as the file has them."""
    dispersion: float

    @property
    def family(self) -> str:
        return _FAMILIES[self.kind]


def _array(value: object) -> np.ndarray:
    return np.array(value, dtype=float)


def read_null_model(path: str | Path) -> SaigeModel:
    optional_module("rdata", "rdata", "Reading a SAIGE model")
    file = existing(path)
    try:
        model = _model_of(read_parts(file, "modglmm", _PARTS))
    except Exception as error:  # rdata raises many kinds for a foreign file
        raise InputError(f"{path} is not a SAIGE null model: an .rda with the list 'modglmm' ({error!r}).") from None
    if model.kind not in _FAMILIES:
        raise InputError(f"{path} is a model of a {model.kind} trait; only {', '.join(_FAMILIES)} ones can be read.")
    return model


def _model_of(parts: dict[str, Any]) -> SaigeModel:
    kind = str(parts["traitType"][0])
    means: dict[str | None, np.ndarray] = {}
    if parts.get("fitted.values") is not None:
        means[None] = _array(parts["fitted.values"]).ravel()
    for number, fit in enumerate(parts.get("LOCOResult") or (), 1):
        # A file for one chromosome has list(NULL) in the others' places.
        if isinstance(fit, dict) and "fitted.values" in fit and fit["isLOCO"][0]:
            means[str(number)] = _array(fit["fitted.values"]).ravel()
    if not means:
        raise KeyError("fitted.values")
    samples = [f"{name:.0f}" if isinstance(name, float) else str(name) for name in parts["sampleID"]]
    if "y" in parts:
        y, covariates = _array(parts["y"]).ravel(), _array(parts["X"])
    else:  # Early versions keep neither under its name.
        y = np.round(means[None] + _array(parts["residuals"]).ravel(), 12) + 0.0
        covariates = _array(parts["obj.noK"]["X1"])
    dispersion = float(parts["theta"][0]) if kind == "quantitative" else 1.0
    return SaigeModel(samples, kind, y, covariates.reshape(y.size, -1), means, dispersion)


def read_variance_ratios(path: str | Path) -> list[float]:
    """One ratio, or one for each of SAIGE's allele-count categories. Those for a sparse GRM are passed over."""
    rows = [line.split() for line in read_text(path).split("\n") if line.strip()]
    try:
        ratios = [float(row[0]) for row in rows if len(row) == 1 or row[1] == "null"]
    except ValueError:
        ratios = []
    if not ratios or not all(0 < ratio < np.inf for ratio in ratios):
        raise InputError(f"{path} has no positive variance ratio on a line such as '0.9 null 1'.")
    return ratios
