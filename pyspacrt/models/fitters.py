"""Every form of a single test's `fit`, `fit_x` and `fit_y`, turned into a `Fit`.

A test needs the distribution of x or y given the covariates z: a family, each row's mean, and perhaps a dispersion.
The means come from one of these:

- "glm", "lasso" (or a `Lasso`), or "random_forest";
- a scikit-learn estimator, which is cloned and fitted;
- a fitted statsmodels result;
- a function of the values and the matrix of covariates;
- an array of the means themselves.
"""

from functools import cached_property
from itertools import pairwise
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

_NAMED_FITS = ("glm", "lasso", "random_forest")
_TREES = 200
_LEAST_LEAF = 5
"""A leaf has at least this many rows, and at least half of the square root of their number."""
_EXTRA_FEATURES = 10
"""A split chooses among this many covariates more than the square root of their number."""


class Dataset:
    """Checked x, y and z, with the design built once and only if a fit needs it.

    `z_name` is what messages call the covariates.
    """

    def __init__(self, x: Any, y: Any, z: Any, z_name: str = "z") -> None:
        self.x = _checks.vector("x", x)
        self.y = _checks.vector("y", y, self.x.size)
        self.covariates = parse_covariates(z, self.x.size, z_name)
        _require_one_order({"x": x, "y": y, "z": z})

    @cached_property
    def design(self) -> Design:
        return build_design(self.covariates).warn_of_dropped()

    def fit(
        self, variable: str, suffix: str, family: str, how: Fitter, offset: OptionalVector, dispersion: str | float
    ) -> Fit:
        """Regress the `variable`, "x" or "y", on z. `how` is one of the forms that the module's docstring lists.

        `suffix` completes the arguments' names in messages, as "_x" does in `fit_x`.
        """
        values = getattr(self, variable)
        name = f"fit{suffix}"
        check_values(variable, values, _checks.choice(f"family{suffix}", family, FAMILIES))
        check_dispersion(f"dispersion{suffix}", dispersion)
        if offset is not None:
            offset = _checks.vector(f"offset{suffix}", offset, values.size)

        if isinstance(how, str):
            if _checks.choice(name, how, _NAMED_FITS) == "glm":
                return fit_glm(self.design, values, family, offset, dispersion)
            if how == "lasso":
                how = Lasso()

        if isinstance(how, Lasso):
            mean = lasso_means(how, values, self.covariates.matrix(), family, offset)
        else:
            is_learner = isinstance(how, str) or callable(how) or hasattr(how, "get_params")
            if is_learner and offset is not None:
                raise InputError(
                    f"offset{suffix} works with {name}='glm' or 'lasso'. Add it to z, or pass fitted means."
                )
            unchecked = self._other_means(how, values, family)
            mean = _checks.vector(f"The means from {name}", unchecked, values.size)
            _check_means(name, mean, family)
        return Fit(family, mean, _dispersion_at(mean, values, family, dispersion))

    def _other_means(self, how: Fitter, values: np.ndarray, family: str) -> Any:
        """The means from any form but the GLM and the lasso, not yet checked."""
        if hasattr(how, "model") and hasattr(how, "predict"):
            return _statsmodels_means(how, values, family)
        needs_fitting = isinstance(how, str) or hasattr(how, "fit") or callable(how)
        if not needs_fitting:
            return how

        z = self.covariates.matrix()
        if callable(how) and not hasattr(how, "get_params"):
            return how(values.copy(), z)
        # With a constant response, or without covariates, a learner has nothing to learn.
        if np.ptp(values) == 0:
            return np.full(values.size, values[0])
        if z.shape[1] == 0:
            return np.full(values.size, values.mean())
        if isinstance(how, str):
            return _forest_means(values, z, family)
        return _estimator_means(how, values, z)


def _require_one_order(inputs: dict[str, Any]) -> None:
    """Rows are matched by position, so refuse pandas inputs whose labels are in different orders."""
    indexes = {name: value.index for name, value in inputs.items() if hasattr(value, "iloc")}
    for earlier, later in pairwise(indexes):
        order = row_order(later, indexes[later], earlier, indexes[earlier])
        if order is not None and (np.diff(order) != 1).any():
            raise InputError(f"The index of {later} is in another order than {earlier}'s; reindex it.")


def _statsmodels_means(result: Any, values: np.ndarray, family: str) -> Any:
    """From `predict`, since a result's `fittedvalues` are on the link scale for Logit and Poisson."""
    observed = np.ravel(result.model.endog)
    # Genotypes may have been fitted as the proportions 0, 1/2 and 1.
    as_proportions = family == "genotype" and np.array_equal(2 * observed, values)
    scale = 2 if as_proportions else 1
    return result.predict() * scale


def _estimator_means(estimator: Any, values: np.ndarray, z: np.ndarray) -> np.ndarray:
    """From a copy of a scikit-learn estimator. A classifier's mean is sum (class) P(class)."""
    from sklearn.base import clone

    fitted = clone(estimator, safe=False)
    fitted.fit(z, values)
    if hasattr(fitted, "predict_proba"):
        return fitted.predict_proba(z) @ np.asarray(fitted.classes_, dtype=float)
    if hasattr(fitted, "classes_"):
        raise InputError(f"{type(estimator).__name__} predicts classes, not means; use one with predict_proba.")
    return fitted.predict(z)


def _forest_means(values: np.ndarray, z: np.ndarray, family: str) -> np.ndarray:
    """A random forest's out-of-bag predictions (Breiman 2001), so that a row's value does not shrink its residual."""
    from sklearn.ensemble import RandomForestRegressor

    n, width = z.shape
    # Trees compare in single precision, so large or tiny covariates are brought to unit scale.
    ranges = np.ptp(z, axis=0)
    z = (z - z.mean(axis=0)) / np.where(ranges > 0, ranges, 1)
    forest = RandomForestRegressor(
        _TREES,
        min_samples_leaf=max(_LEAST_LEAF, int(np.sqrt(n) / 2)),
        max_features=min(width, int(np.sqrt(width)) + _EXTRA_FEATURES),
        oob_score=True,
        random_state=0,
    )
    mean = forest.fit(z, values).oob_prediction_
    if family == "gaussian":
        return mean
    # A mean of exactly 0 would call an observed event impossible.
    margin = 0.5 / n
    return np.clip(mean, margin, TRIALS.get(family, np.inf) - margin)


def _check_means(name: str, mean: np.ndarray, family: str) -> None:
    """Refuse means outside the family's range."""
    if family == "gaussian":
        return
    top = TRIALS.get(family, np.inf)
    is_in_range = (mean >= 0) & (mean <= top)
    rule = f"lie between 0 and {top} for family {family!r} (give means, not linear predictors)"
    _checks.require(f"The means from {name}", mean, is_in_range, rule)


def _dispersion_at(mean: np.ndarray, values: np.ndarray, family: str, dispersion: str | float) -> float:
    """The family's dispersion: the known value if one is given, and otherwise the likeliest at these means."""
    if family not in ("gaussian", "negative_binomial"):
        return 0.0
    if not isinstance(dispersion, str):
        return float(dispersion)
    if family == "gaussian":
        return float(np.mean((values - mean) ** 2))
    return ml_dispersion(values, mean)
