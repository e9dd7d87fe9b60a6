"""The forms in which users give their data. The names are for annotations alone, so that nothing heavy is imported."""

from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    from collections.abc import Callable, Iterable, Mapping, Sequence
    from pathlib import Path

    import anndata
    import mudata
    import numpy as np
    import pandas as pd
    from numpy.typing import ArrayLike
    from scipy import sparse
    from sklearn.base import BaseEstimator
    from statsmodels.base.model import Results

    from pyspacrt import Lasso

Seed: TypeAlias = "int | Sequence[int] | np.random.Generator | np.random.SeedSequence | None"
Shape: TypeAlias = "int | tuple[int, ...]"
Vector: TypeAlias = "ArrayLike | pd.Series"
OptionalVector: TypeAlias = "ArrayLike | pd.Series | None"
Matrix: TypeAlias = "ArrayLike | pd.DataFrame | sparse.sparray"
Names: TypeAlias = "Iterable[str] | None"
CovariateValues: TypeAlias = "ArrayLike | pd.DataFrame | Mapping[str, ArrayLike] | None"
Fitter: TypeAlias = "str | ArrayLike | Lasso | BaseEstimator | Results | Callable[[np.ndarray, np.ndarray], ArrayLike]"
TableSource: TypeAlias = "str | Path | pd.DataFrame | Mapping[str, object] | None"
CountsSource: TypeAlias = "str | Path | anndata.AnnData | mudata.MuData | ArrayLike | pd.DataFrame | sparse.sparray"
GenotypesSource: TypeAlias = "str | Path | Sequence[str | Path] | ArrayLike | pd.DataFrame | sparse.sparray"
PeopleSource: TypeAlias = "str | Path | pd.DataFrame | ArrayLike | None"
ExpressionSource: TypeAlias = "str | Path | pd.DataFrame | anndata.AnnData | Mapping[str, str | Path | pd.DataFrame]"
