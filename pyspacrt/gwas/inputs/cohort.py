"""Phenotypes and covariates lined up with the genotyped samples, and cut down for each trait."""

import threading
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt._types import PeopleSource, Vector
from pyspacrt.gwas.inputs.phenotype_columns import with_ranges
from pyspacrt.gwas.inputs.restrictions import Restrictions
from pyspacrt.gwas.inputs.trait import SharedCovariates, Trait
from pyspacrt.gwas.inputs.trait_codes import decoded_binary, without_missing_code
from pyspacrt.io.samples.sample_ids import SampleIndex
from pyspacrt.io.tables.table import require_unique
from pyspacrt.models.covariates import Covariates, is_unlabelled, parse_covariates
from pyspacrt.models.design import build_design
from pyspacrt.models.regressors import RowDesign

_parsing = threading.Lock()


class Cohort:
    """`columns` maps time, start, environment and offset to a column's name or to values."""

    def __init__(
        self,
        genotyped: SampleIndex | int,
        phenotypes: PeopleSource,
        covariates: Any,
        columns: dict[str, Any],
        traits: Any,
        repeated: bool,
        restrictions: Restrictions,
    ) -> None:
        self._latest: tuple[np.ndarray, Trait | None] = np.empty(0), None
        self._restrictions = restrictions
        self._phenotypes = frame = _as_frame(phenotypes, "trait")
        named = isinstance(covariates, list | tuple) and all(isinstance(name, str) for name in covariates)
        covariates = with_ranges(covariates, frame.__contains__) if named else covariates
        self._taken = {name for name in [*columns.values(), *(covariates if named else ())] if isinstance(name, str)}
        self._covariates = (
            frame[[self._known(name, frame) for name in covariates]]
            if named
            else self._aligned("covariates", covariates)
        )
        self._columns = {name: self._column(name, value) for name, value in columns.items() if value is not None}
        if traits is None:
            self.traits = {name: frame[name] for name in frame if name not in self._taken}
        else:
            listed = (
                traits
                if isinstance(traits, list | tuple) and all(isinstance(name, str) for name in traits)
                else [traits]
            )
            self.traits = {
                trait if isinstance(trait, str) else str(getattr(trait, "name", None) or "trait"): self._column(
                    "trait", trait
                )
                for trait in listed
            }
        if not self.traits:
            raise InputError("phenotypes has no column left to be a trait.")
        labels = SampleIndex.of(frame.index)
        if isinstance(genotyped, int):
            self._n = genotyped
            self._samples = _by_position(frame.index, genotyped)
        else:
            _require_ids("phenotypes", frame.index, genotyped.ids)
            self._n = len(genotyped.ids)
            self._samples = genotyped.find(labels, "the genotypes", "the phenotypes")
        matched = self._samples[self._samples >= 0]
        # Hashing the IDs is slow, and rows that each match a sample of their own are known to be distinct.
        if not repeated and np.count_nonzero(np.bincount(matched)) < self._samples.size:
            require_unique(labels.keys, "sample IDs", "The phenotype table")
            if not isinstance(genotyped, int):
                require_unique(genotyped.keys[matched], "sample IDs", "The phenotype table")
        self._strangers = labels.keys[self._samples < 0].nunique() if matched.size < self._samples.size else 0

    @cached_property
    def width(self) -> int:
        """Of the design, with the widest factor as one column."""
        labels = [values for _, values in self._covariates.items() if not pd.api.types.is_numeric_dtype(values.dtype)]
        levels = sorted(min(values.nunique(), 1000) for values in labels)
        return self._covariates.shape[1] + sum(levels[:-1]) + len(self._restrictions.conditions) + 1

    @property
    def rows_a_sample(self) -> float:
        return max(np.count_nonzero(self._samples >= 0) / self._n, 1)

    def keep_traits(self, names: Sequence[str], read: Callable[[Sequence[str]], pd.DataFrame]) -> None:
        """Hold these traits, and no others. `read` gives any, with the rows of the phenotypes."""
        self.traits = {name: self.traits[name] for name in names if name in self.traits}
        if absent := [name for name in names if name not in self.traits]:
            self.traits |= dict(read(absent).items())

    @staticmethod
    def _known(name: str, *frames: pd.DataFrame) -> str:
        if not any(name in frame for frame in frames):
            raise InputError(
                f"There is no column {name!r}; there are {_checks.some([c for f in frames for c in f], 20)}."
            )
        return name

    def _column(self, role: str, value: object) -> pd.Series:
        if isinstance(value, str):
            self._known(value, self._phenotypes, self._covariates)
            return (self._phenotypes if value in self._phenotypes else self._covariates)[value]
        return self._aligned(role, value).iloc[:, 0]

    def _aligned(self, name: str, values: Vector) -> pd.DataFrame:
        """With one row for each row of the phenotypes; NaN for a sample that it lacks."""
        index = self._phenotypes.index
        frame = pd.DataFrame(index=index) if values is None else _as_frame(values, name)
        if frame.index.equals(index):
            return frame
        if not hasattr(values, "iloc") or (
            is_unlabelled(frame.index) and index.dtype.kind not in "iu" and len(frame) == len(index)
        ):
            if len(frame) != len(index):
                raise InputError(
                    f"{name} has {len(frame)} rows but phenotypes has {len(index)}; index both by sample ID."
                )
            return frame.set_axis(index)
        _require_ids(name, frame.index, SampleIndex.of(index).ids)
        found = SampleIndex.of(frame.index).find(SampleIndex.of(index), f"the {name}", "the phenotypes")
        return frame.reset_index(drop=True).reindex(found).set_axis(index)

    def family_of(self, name: str) -> str:
        """ "binomial" or "gaussian", from the trait's values."""
        values = _numbers(f"The trait {name!r}", self.traits[name])
        distinct = set(np.unique(values[~np.isnan(values)]).tolist())
        if distinct == {0, 1, 2}:
            raise InputError("it has 0, 1 and 2, which may be counts or PLINK's codes; give its family.")
        return "binomial" if distinct <= {0, 1} or distinct <= {1, 2} else "gaussian"

    def trait(self, name: str, kind: str) -> Trait:
        """This trait on the rows that can be used, sorted by sample. `kind` is "binary", "ordinal" or "number"."""
        column = self.traits[name]
        if kind == "ordinal" and isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
            column = column.cat.codes.where(column.notna())
        y = _numbers(f"The trait {name!r}", column)
        if kind == "binary":
            y = decoded_binary(name, y)
        columns = {role: _numbers(role, values) for role, values in self._columns.items()}
        rows, used = self._usable_rows(y, columns)

        # A trait on the same rows as the one before shares its covariates, and what was computed from them.
        earlier_rows, earlier_trait = self._latest
        like = earlier_trait if np.array_equal(rows, earlier_rows) else None
        with _parsing:
            place, everyone, shared = self._everyones_covariates
        covariates = like.covariates if like else everyone.take(place[rows])
        columns = {role: values[rows] for role, values in columns.items()}
        trait = Trait(name, y[rows], self._samples[rows], covariates, columns, used, like, shared)
        if trait.is_constant:
            raise InputError(
                f"it is constant ({y[rows[0]]:g}) in the {used['used']:,} samples used, so there is nothing to test."
            )
        self._latest = rows, like or trait
        return trait

    def _usable_rows(self, y: np.ndarray, columns: dict[str, np.ndarray]) -> tuple[np.ndarray, dict[str, int]]:
        """The rows that lack nothing, sorted by sample; and how many samples are used, or lost for each reason.

        A sample counts under the first reason that leaves it without a row.
        """
        covariates, lacks_covariate = self._checked_covariates
        lacking = {
            "without a phenotype row": np.zeros(y.size, dtype=bool),
            **{reason: excluded[self._samples] for reason, excluded in self._restrictions.excluded.items()},
            "missing the trait": np.isnan(y),
            **{f"missing {role}": np.isnan(values) for role, values in columns.items()},
            "missing a covariate": lacks_covariate,
        }
        is_kept = self._samples >= 0
        lost = {}
        n_samples = self._n
        for reason, lacks in lacking.items():
            is_kept &= ~lacks
            n_left = int(np.count_nonzero(np.bincount(self._samples[is_kept])))
            lost[reason] = n_samples - n_left
            n_samples = n_left
        used = {"used": n_samples, **lost, "not genotyped": int(self._strangers)}

        rows = np.flatnonzero(is_kept)
        if rows.size == 0:
            blank = covariates.columns[covariates.isna().all()]
            cure = f" Fill in or drop the covariates with no values: {_checks.some(blank)}." if len(blank) else ""
            raise InputError(f"no sample is left ({describe_use(used)}).{cure}")
        return rows[np.argsort(self._samples[rows], kind="stable")], used

    @property
    def shared_covariates(self) -> SharedCovariates | None:
        """None if a sample has several rows."""
        _, _, shared = self._everyones_covariates
        return shared

    @cached_property
    def _everyones_covariates(self) -> tuple[np.ndarray, Covariates, SharedCovariates | None]:
        """Of the rows that any trait could use: each row's place among them, their covariates, and their design.

        That does not depend on the traits, so neither does one trait's result on the others.
        """
        covariates, lacks_covariate = self._checked_covariates
        is_usable = (self._samples >= 0) & ~lacks_covariate
        for excluded in self._restrictions.excluded.values():
            is_usable &= ~excluded[self._samples]
        rows = np.flatnonzero(is_usable)
        parsed = parse_covariates(covariates.iloc[rows], rows.size, "Covariate")
        samples = self._samples[rows]
        is_repeated = np.bincount(samples).max() > 1
        if is_repeated:
            return np.cumsum(is_usable) - 1, parsed, None
        row_of = np.zeros(self._n, int)
        row_of[samples] = np.arange(samples.size)
        shared = SharedCovariates(parsed, row_of, RowDesign.of(build_design(parsed), samples, self._n), samples)
        return np.cumsum(is_usable) - 1, parsed, shared

    @cached_property
    def _checked_covariates(self) -> tuple[pd.DataFrame, np.ndarray]:
        """With the conditioning variants; and which rows lack any."""
        covariates = pd.DataFrame(
            {
                label: _numbers(f"The covariate {label!r}", values)
                if pd.api.types.is_numeric_dtype(values.dtype)
                else values.array
                for label, values in self._covariates.infer_objects().items()
            },
            index=pd.RangeIndex(self._samples.size),
        )
        for label, values in self._restrictions.conditions.items():
            covariates[label] = values[self._samples]
        return covariates, covariates.isna().any(axis=1).to_numpy()


def describe_use(used: dict[str, int]) -> str:
    reasons = [f"{count:,} {reason}" for reason, count in used.items() if count and reason != "used"]
    return f"{used['used']:,} samples used" + ("; left out: " + ", ".join(reasons) if reasons else "")


def _as_frame(values: Vector, name: str) -> pd.DataFrame:
    if isinstance(values, pd.Series):
        frame = values.to_frame(name if values.name is None else values.name)
    elif hasattr(values, "iloc") or isinstance(values, dict):
        frame = pd.DataFrame(values)
    else:
        frame = pd.DataFrame(np.asarray(values))
        frame.columns = [name] if frame.shape[1] == 1 else [f"{name}_{k + 1}" for k in frame]
    frame = frame.rename(columns=str)
    require_unique(frame.columns, "column names", name)
    ids = [column for column in ("FID", "#FID", "IID", "#IID") if column in frame]
    return frame.set_index(ids) if ids and ids[-1].endswith("IID") and _is_row_numbers(frame.index) else frame


def _is_row_numbers(index: pd.Index) -> bool:
    return index.name is None and index.nlevels == 1 and (index.dtype.kind in "iu" or is_unlabelled(index))


def _require_ids(name: str, index: pd.Index, known: pd.Index) -> None:
    """Row numbers would match the IDs 1, 2, 3, ... and shift everyone by one."""
    if _is_row_numbers(index) and (0 in index or "0" in index) and "0" not in known:
        raise InputError(
            f"The rows of {name} are numbered, not named, so no sample ID matches. Index them by sample ID, "
            "or give them a column IID (in R, name the column in `id`)."
        )


def _numbers(title: str, column: pd.Series) -> np.ndarray:
    values = _checks.floats(title, column)
    _checks.require(title, values, ~np.isinf(values), "be finite or missing")
    return without_missing_code(values)


def _by_position(index: pd.Index, n: int) -> np.ndarray:
    """A bare matrix has no IDs: whole-number labels are its row numbers, and otherwise rows match in order."""
    if (
        index.dtype.kind in "iu"
        and index.min() >= 0
        and index.max() < n
        and not (len(index) < n and is_unlabelled(index))
    ):
        return index.to_numpy(dtype=np.int64)
    if len(index) != n or not index.is_unique:
        raise InputError(
            f"genotypes has {n} rows but phenotypes has {len(index)}. Put samples in rows, or name them in sample_ids."
        )
    return np.arange(n)
