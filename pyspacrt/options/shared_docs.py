"""The descriptions of parameters that several public functions share, so that each is written once."""

import inspect
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

_FAMILY = '"binomial" (0/1), "genotype" (0/1/2), "poisson", "negative_binomial" or "gaussian".'
_FIT = (
    '"glm", "lasso" or `Lasso(...)`, "random_forest", an array of fitted means, a scikit-learn estimator, a fitted '
    "statsmodels result, or a callable `(values, z) -> means`."
)
_OFFSET = "Added to the linear predictor."
_DISPERSION = '"two_step", "joint", or a known eta in Var = mean (1 + eta mean).'
_SHARED = {
    "x": "The predictor, with one value a row.",
    "y": "The response, with one value a row.",
    "z": "Covariates, as an array or a data frame. An intercept is added, and text columns are expanded.",
    **dict.fromkeys(["family", "family_x", "family_y"], _FAMILY),
    **dict.fromkeys(["fit", "fit_x", "fit_y"], _FIT),
    **dict.fromkeys(["offset", "offset_x", "offset_y"], _OFFSET),
    **dict.fromkeys(["dispersion", "dispersion_x", "dispersion_y"], _DISPERSION),
    "alternative": '"two-sided", "less" or "greater". Each tail includes the observed value.',
    "two_sided": '"double" is twice the smaller tail; "outward" is P(S >= |s|) + P(S <= -|s|).',
    "tail": (
        '"checked" is the saddlepoint, replaced by the exact tail where it is wrong about a p-value that could be '
        'under 0.01. The others are "saddlepoint" (Lugannani-Rice, unchecked), "barndorff_nielsen", "exact", "auto", '
        '"monte_carlo" and "normal".'
    ),
    "fallback": 'What a failed saddlepoint gives: the "exact" tail, "one", or the "gcm" test.',
    "rtol": "The relative width that an exact tail's bounds aim for.",
    "refine_below": 'P-values that are surely above this keep the saddlepoint. By default 0.01, or 0.05 with "auto".',
    "n_resamples": "The number of Monte Carlo draws.",
    "rng": "A seed or a NumPy generator, for whatever is random.",
    "threads": "The most threads to use. By default, all cores.",
    "memory": 'The memory budget, as "8G". By default 4G, or more if need be.',
    "client": "A Dask client to run on.",
    "progress": "Whether to draw a progress bar. By default, on a terminal.",
    "ax": "The matplotlib axes to draw on. By default, a new figure's.",
}


def with_shared_docs(function: Function) -> Function:
    """Replace SHARED in the docstring by an entry for each parameter that it does not describe itself."""
    text = inspect.cleandoc(function.__doc__ or "")
    described = {name for line in text.split("\n") for name in line.split(", ")}
    names = [name for name in inspect.signature(function).parameters if name not in described and name != "self"]
    entries = (f"{name}\n{textwrap.indent(textwrap.fill(_SHARED[name], 112), '    ')}" for name in names if text)
    function.__doc__ = text.replace("SHARED", "\n".join(entries))
    return function
