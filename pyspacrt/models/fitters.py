"""Every form of `fit`, `fit_x` and `fit_y`, turned into a fitted law."""

from functools import cached_property
from typing import Any

import numpy as np

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt._types import Fitter, OptionalVector
from pyspacrt.kernels.fits.dispersion import ml_dispersion
from pyspacrt.models.covariates import parse_covariates, row_order
from pyspacrt.models.design import Design, build_design
from pyspacrt.models.families import FAMILIES, TRIALS, Fit, check_dispersion, check_values
from pyspacrt.models.glm import fit_glm
from pyspacrt.models.lasso import Lasso, lasso_means


class Dataset:
    """Checked x, y and z, with the design built once and only if a fit needs it."""

    def __init__(self, x: Any, y: Any, z: Any, z_name: str = "z") -> None:
        self.x = _checks.vector("x", x)
        self.y = _checks.vector("y", y, self.x.size)
        self.covariates = parse_covariates(z, self.x.size, z_name)
        labelled = [(name, v.index) for name, v in (("x", x), ("y", y), ("z", z)) if hasattr(v, "iloc")]
        for later, earlier in zip(labelled[1:], labelled, strict=False):
            order = row_order(*later, *earlier)
            if order is not None and (np.diff(order) != 1).any():
                raise InputError(f"The index of {later[0]} is in another order than {earlier[0]}'s; reindex it.")

    @cached_property
    def design(self) -> Design:
        return build_design(self.covariates).warn_of_dropped()

    def fit(
        self, variable: str, suffix: str, family: str, how: Fitter, offset: OptionalVector, dispersion: str | float
    ) -> Fit:
        """Regress "x" or "y" on z. `suffix` completes the arguments' names in messages."""
        values = getattr(self, variable)
        name = f"fit{suffix}"
        check_values(variable, values, _checks.choice(f"family{suffix}", family, FAMILIES))
        check_dispersion(f"dispersion{suffix}", dispersion)
        if offset is not None:
            offset = _checks.vector(f"offset{suffix}", offset, values.size)
        if isinstance(how, str):
            if _checks.choice(name, how, ("glm", "lasso", "random_forest")) == "glm":
                return fit_glm(self.design, values, family, offset, dispersion)
            how = Lasso() if how == "lasso" else how
        if isinstance(how, Lasso):
            mean = lasso_means(how, values, self.covariates.matrix(), family, offset)
        elif offset is not None and (isinstance(how, str) or callable(how) or hasattr(how, "get_params")):
            raise InputError(f"offset{suffix} works with {name}='glm' or 'lasso'. Add it to z, or pass fitted means.")
        else:
            mean = _checks.vector(f"The means from {name}", self._other_means(how, values, family), values.size)
            _check_means(name, mean, family)
        return Fit(family, mean, _dispersion_at(mean, values, family, dispersion))

    def _other_means(self, how: Fitter, values: np.ndarray, family: str) -> Any:
        if hasattr(how, "model") and hasattr(how, "predict"):
            # statsmodels. Its `fittedvalues` are on the link scale for Logit and Poisson.
            observed = np.ravel(how.model.endog)
            as_proportions = family == "genotype" and np.array_equal(2 * observed, values)
            return how.predict() * (2 if as_proportions else 1)
        if not (isinstance(how, str) or hasattr(how, "fit") or callable(how)):
            return how
        z = self.covariates.matrix()
        if callable(how) and not hasattr(how, "get_params"):
            return how(values.copy(), z)
        if z.shape[1] == 0 or np.ptp(values) == 0:
            return np.full(values.size, values.mean() if np.ptp(values) else values[0])
        return _forest_means(values, z, family) if isinstance(how, str) else _estimator_means(how, values, z)


def _estimator_means(estimator: Any, values: np.ndarray, z: np.ndarray) -> np.ndarray:
    from sklearn.base import clone

    fitted = clone(estimator, safe=False)
    fitted.fit(z, values)
    if hasattr(fitted, "predict_proba"):
        return fitted.predict_proba(z) @ np.asarray(fitted.classes_, dtype=float)
    if hasattr(fitted, "classes_"):
        raise InputError(f"{type(estimator).__name__} predicts classes, not means; use one with predict_proba.")
    return fitted.predict(z)


def _forest_means(values: np.ndarray, z: np.ndarray, family: str) -> np.ndarray:
    """Out-of-bag, so that a row's own value does not shrink its residual."""
    from sklearn.ensemble import RandomForestRegressor

    # Trees compare in single precision, so large or tiny covariates are brought to unit scale.
    ranges = np.ptp(z, axis=0)
    z = (z - z.mean(axis=0)) / np.where(ranges > 0, ranges, 1)
    leaf = max(5, int(np.sqrt(values.size) / 2))
    features = min(z.shape[1], int(np.sqrt(z.shape[1])) + 10)
    forest = RandomForestRegressor(200, min_samples_leaf=leaf, max_features=features, oob_score=True, random_state=0)
    mean = forest.fit(z, values).oob_prediction_
    # A mean of exactly 0 would call an observed event impossible.
    margin = 0.5 / values.size
    return mean if family == "gaussian" else np.clip(mean, margin, TRIALS.get(family, np.inf) - margin)


def _check_means(name: str, mean: np.ndarray, family: str) -> None:
    if family != "gaussian":
        top = TRIALS.get(family, np.inf)
        rule = f"lie between 0 and {top} for family {family!r} (give means, not linear predictors)"
        _checks.require(f"The means from {name}", mean, (mean >= 0) & (mean <= top), rule)


def _dispersion_at(mean: np.ndarray, values: np.ndarray, family: str, dispersion: str | float) -> float:
    if family not in ("gaussian", "negative_binomial"):
        return 0.0
    if not isinstance(dispersion, str):
        return float(dispersion)
    return float(np.mean((values - mean) ** 2)) if family == "gaussian" else ml_dispersion(values, mean)
