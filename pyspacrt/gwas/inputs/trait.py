"""One trait, with the samples and covariates that it uses."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyspacrt.models.covariates import Covariates
from pyspacrt.models.design import Design, build_design
from pyspacrt.models.regressors import Regressors, RowDesign


class SharedCovariates(NamedTuple):
    """Those of all the samples that any trait could use."""

    covariates: Covariates
    row_of: np.ndarray
    """Each genotyped sample's row of them."""
    design: RowDesign
    """With a row for each genotyped sample."""
    samples: np.ndarray
    """Each row's place in the genotype file."""


@dataclass(frozen=True)
class Trait:
    """One trait's complete rows, in the order of the genotype file."""

    name: str
    y: np.ndarray
    samples: np.ndarray
    """Each row's position in the genotype file. Repeated measures repeat it."""
    covariates: Covariates
    columns: dict[str, np.ndarray]
    """Those of time, start, environment and offset that were given."""
    used: dict[str, int]
    """How many samples are used, and how many were left out for each reason."""
    like: "Trait | None" = None
    """An earlier trait with the same rows. While their covariates are the same too, they share a design."""
    shared: SharedCovariates | None = None

    @property
    def is_constant(self) -> bool:
        """Not where everyone has the event, at times that differ."""
        is_uncensored = "time" in self.columns and self.y[0] == 1 and np.ptp(self.columns["time"]) > 0
        return np.ptp(self.y) == 0 and not is_uncensored

    @cached_property
    def design(self) -> Design:
        if self.like and self.like.covariates is self.covariates:
            return self.like.design
        return build_design(self.covariates).warn_of_dropped()

    @cached_property
    def regressors(self) -> Regressors:
        """The design as a scan keeps it: rows of the shared one, where that is as accurate."""
        if self.like and self.like.covariates is self.covariates:
            return self.like.regressors
        if self.shared and (rows := Regressors(self.shared.design, self.samples, True)).spans(self.design):
            return rows
        return Regressors.of(self.design)

    def put_away(self) -> Callable[[], "Trait"]:
        """A function that gives the trait again, for later fits. Meanwhile no copy of its covariates is held."""
        blank = self.covariates if self.shared is None else Covariates(0)
        return partial(_taken_out, replace(self, covariates=blank, like=None), self.regressors)

    @cached_property
    def person(self) -> np.ndarray:
        """Each row's place in `by_sample`."""
        return np.cumsum(np.diff(self.samples, prepend=-1) != 0) - 1

    def by_person(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.person, values)

    @property
    def by_sample(self) -> "Trait":
        """One row a person: the trait's total, and the covariates that do not change within anyone."""
        # A trait that cached itself would be a reference cycle, which keeps its design long after the fit.
        return self._merged_rows or self

    @cached_property
    def _merged_rows(self) -> "Trait | None":
        """None if nobody has several rows."""
        first = np.flatnonzero(np.diff(self.samples, prepend=-1))
        if first.size == self.samples.size:
            return None
        by_row = self.covariates
        leader = first[self.person]
        numeric = [(name, values) for name, values in by_row.numeric if np.array_equal(values, values[leader])]
        factors = [factor for factor in by_row.factors if np.array_equal(factor.codes, factor.codes[leader])]
        covariates = Covariates(by_row.n, numeric, factors).take(first)
        return Trait(self.name, self.by_person(self.y), self.samples[first], covariates, {}, self.used)

    def inverse_normal(self) -> "Trait":
        """With the normal quantiles of its ranks for values. Ties share their mean rank."""
        from scipy.special import ndtri

        return replace(self, y=ndtri((pd.Series(self.y).rank().to_numpy() - 0.5) / self.y.size))

    def with_covariate(self, name: str) -> "Trait":
        """With one of `columns` among the covariates, if it is not there yet."""
        numeric = self.covariates.numeric
        values = self.columns[name]
        if any(np.array_equal(values, column) for _, column in numeric):
            return self
        return replace(self, covariates=replace(self.covariates, numeric=[*numeric, (name, values)]), shared=None)

    def only(self, keep: np.ndarray, reason: str) -> "Trait":
        rows = np.flatnonzero(keep)
        left = np.unique(self.samples[rows]).size
        used = self.used | {"used": left, reason: self.used["used"] - left}
        columns = {name: values[rows] for name, values in self.columns.items()}
        return Trait(
            self.name, self.y[rows], self.samples[rows], self.covariates.take(rows), columns, used, None, self.shared
        )


def _taken_out(trait: Trait, regressors: Regressors) -> Trait:
    shared = trait.shared
    trait = replace(
        trait, covariates=shared.covariates.take(shared.row_of[trait.samples]) if shared else trait.covariates
    )
    vars(trait)["regressors"] = regressors
    return trait
