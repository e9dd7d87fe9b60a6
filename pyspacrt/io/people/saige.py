"""SAIGE's step-1 output: the null model (.rda) and the variance ratios. R is not needed."""

import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pyspacrt._checks import InputError, optional_module
from pyspacrt.io.text import existing, read_text


class SaigeModel(NamedTuple):
    samples: list[str]
    family: str
    y: np.ndarray
    covariates: np.ndarray
    means: dict[str | None, np.ndarray]
    """For each left-out chromosome, and under None for the whole genome, as far as the file has them."""


def _array(value: object) -> np.ndarray:
    return np.array(value, dtype=float)


def read_null_model(path: str | Path) -> SaigeModel:
    rdata = optional_module("rdata", "rdata", "Reading a SAIGE model")
    file = existing(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of R classes that have no Python counterpart
            model = rdata.read_rda(file)["modglmm"]
        kind = str(model["traitType"][0])
        means: dict[str | None, np.ndarray] = {}
        if model.get("fitted.values") is not None:
            means[None] = _array(model["fitted.values"]).ravel()
        for number, own in enumerate(model.get("LOCOResult") or (), 1):
            # A file for one chromosome has list(NULL) in the others' places.
            if isinstance(own, dict) and "fitted.values" in own and own["isLOCO"][0]:
                means[str(number)] = _array(own["fitted.values"]).ravel()
        if not means:
            raise KeyError("fitted.values")
        samples = [f"{name:.0f}" if isinstance(name, float) else str(name) for name in model["sampleID"]]
        y = _array(model["y"]).ravel()
        covariates = _array(model["X"])
    except Exception as error:  # rdata raises many kinds for a foreign file
        raise InputError(f"{path} is not a SAIGE null model: an .rda with the list 'modglmm' ({error!r}).") from None
    if kind not in ("binary", "count"):
        raise InputError(f"{path} is a model of a {kind} trait; only binary and count models can be read.")
    return SaigeModel(samples, "binomial" if kind == "binary" else "poisson", y, covariates, means)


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
