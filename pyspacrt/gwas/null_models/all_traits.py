"""Every trait's null model, fitted once: the step between a GWAS's inputs and its scan.

`NullModels` checks that the method, the family and the options go together, and then fits the traits of one pass at a
time. A trait whose fit fails gets a warning, and does not stop the others.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pyspacrt import _checks
from pyspacrt._checks import InputError, MissingFileError
from pyspacrt._types import PeopleSource
from pyspacrt.gwas.inputs.cohort import Cohort, describe_use
from pyspacrt.gwas.inputs.restrictions import LACKS_CONDITION, Restrictions
from pyspacrt.gwas.inputs.trait import SharedCovariates, Trait
from pyspacrt.gwas.null_models.from_saige import imported_model
from pyspacrt.gwas.null_models.method_interface import Context, FittedTrait, TraitModel
from pyspacrt.gwas.null_models.methods import METHODS
from pyspacrt.gwas.safeguards import GeneticSafeguards
from pyspacrt.io.genotypes.source import GenotypeSource
from pyspacrt.io.samples.regenie import check_loco_belongs
from pyspacrt.io.samples.sample_ids import SampleIndex
from pyspacrt.models.families import check_dispersion
from pyspacrt.options.gwas import FAMILIES
from pyspacrt.scan.execute import run_blocks

COLUMN_ROLES = ("time", "start", "environment", "offset")
"""The options that give a further column of the phenotypes."""
TraitReader = Callable[[Sequence[str]], pd.DataFrame]
"""Reads the columns of these traits."""
Fitted = TraitModel | str
"""A trait whose fit failed stands as its name."""
Fitter = Callable[[Trait, Context], Sequence[FittedTrait]]

_IMPORTED_WIDTH = 16
"""The number of columns that the memory budget assumes for an imported model's design."""
_MOST_FAILURES_SHOWN = 5

# What one trait's model takes for each sample, at most; see `gwas/passes.py`.
_MODEL_BYTES = 200
_SURVIVAL_BYTES = 100
_GRM_BYTES = 750
_GRM_BYTES_A_COLUMN = 32
"""Two tables of the relatives' covariates, with the levels as columns."""
_DESIGN_BYTES = 100
_DESIGN_BYTES_A_COLUMN = 40
"""These two are for a trait that does not share its design with the others."""
_LOCO_BYTES = 8 * 24
"""A prediction for each chromosome."""


class NullModels:
    """The null models of all the traits of a run. The constructor checks and reads the inputs, and `fit` fits.

    `options` are the method's arguments, in which None and False mean not given. `restrictions` has the samples to
    leave out and the variants to condition on. A very large table is read a pass at a time: `phenotypes` may then have
    only the first traits, and `more_traits` has the others' names and the function that reads them.
    """

    def __init__(
        self,
        source: GenotypeSource,
        phenotypes: PeopleSource,
        covariates: PeopleSource,
        method: str,
        family: str,
        dispersion: str | float,
        options: dict[str, Any],
        restrictions: Restrictions,
        safeguards: GeneticSafeguards,
        more_traits: tuple[list[str], TraitReader] | None = None,
    ) -> None:
        self._method = METHODS[_checks.choice("method", method, METHODS)]
        given = {name: value for name, value in options.items() if value is not None and value is not False}
        # Every method takes these two.
        published = bool(given.pop("published", False))
        self._inverse_normal = given.pop("inverse_normal", False)

        _checks.choice("family", family, FAMILIES)
        _check_options(method, given)
        family = _resolved_family(method, family, given)
        genotyped = SampleIndex(source.samples, source.families)
        self._context = Context(genotyped, family, dispersion, given, published, safeguards)
        if self._inverse_normal and family not in ("gaussian", "auto") and "residuals" not in given:
            raise InputError("inverse_normal is for quantitative traits; give family 'gaussian' with it.")
        check_dispersion("dispersion", dispersion)

        self._families: dict[str, str] = {}
        """Under the family "auto", the one that each trait was taken to have."""
        self._failures: dict[str, str] = {}
        """Why each failed fit failed."""
        self._notes: dict[str, list[str]] = {}
        """Each trait's lines of the run's summary."""
        self._sizes: dict[str, tuple[int, int]] = {}
        """Each binary trait's numbers of cases and of controls."""
        self._cohort: Cohort | None = None
        """The traits and covariates. None for an imported model, and after the last fit."""
        self._read_traits = more_traits[1] if more_traits else None
        later_names = more_traits[0] if more_traits else []

        self.names: list[str]
        """Of all the traits."""
        if "null_model" in given:
            self._imported = self._import_model(restrictions)
            self.names = [self._imported.name]
        else:
            self._cohort = self._read_cohort(source, phenotypes, covariates, restrictions)
            self.names = [*self._cohort.traits, *later_names]
            if "loco" in given:
                check_loco_belongs(given["loco"], self.names)

    def _import_model(self, restrictions: Restrictions) -> TraitModel:
        """Read SAIGE's fit. From here on, the context's family says only whether the trait has cases."""
        if restrictions.excluded.keys() - {LACKS_CONDITION}:
            raise InputError("keep and remove need a new fit, so they do not go with null_model.")
        model, has_cases = imported_model(self._context, "trait", restrictions)
        self._context = replace(self._context, family="binomial" if has_cases else "gaussian")
        return model

    def _read_cohort(
        self, source: GenotypeSource, phenotypes: PeopleSource, covariates: PeopleSource, restrictions: Restrictions
    ) -> Cohort:
        """The traits and covariates, matched to the genotyped samples: by ID, or by order if those have no IDs."""
        if phenotypes is None:
            raise InputError("phenotypes is needed, unless null_model is given.")
        given = self._context.options
        has_ids = getattr(source, "has_ids", True)
        genotyped = self._context.genotyped if has_ids else len(source.samples)
        columns = {role: given.get(role) for role in COLUMN_ROLES}
        traits = _traits_among(given)
        return Cohort(genotyped, phenotypes, covariates, columns, traits, self._method.repeated, restrictions)

    @property
    def width(self) -> int:
        """The number of columns of the design, with the widest factor as one column."""
        return self._cohort.width if self._cohort else _IMPORTED_WIDTH

    @property
    def refits(self) -> bool:
        """Whether the scan fits each trait again for each chromosome."""
        options = self._context.options
        return "loco" in options or "null_model" in options

    @property
    def bytes_a_sample(self) -> int:
        """What one trait's model takes for each genotyped sample, at most, with all that a scan builds from it."""
        options = self._context.options
        rows_a_sample = self._cohort.rows_a_sample if self._cohort else 1
        size = _MODEL_BYTES
        if "time" in options:
            size += _SURVIVAL_BYTES
        if "grm" in options:
            size += _GRM_BYTES + _GRM_BYTES_A_COLUMN * self.width
        has_separate_design = "environment" in options or self._method is METHODS["spamix"] or rows_a_sample > 1
        if has_separate_design:
            size += _DESIGN_BYTES + _DESIGN_BYTES_A_COLUMN * self.width
        if self.refits:
            size = 2 * size + _LOCO_BYTES  # Two chromosomes' fits are held at once.
        return int(size * rows_a_sample)

    def shared_covariates(self) -> SharedCovariates:
        """Those of the samples that any trait could use, for a method that has one row for each sample."""
        assert self._cohort is not None and self._cohort.shared_covariates is not None
        return self._cohort.shared_covariates

    def forget_covariates(self) -> None:
        """Free the phenotypes and covariates. After the last fit, only the models' design is needed."""
        self._cohort = None

    def fit(self, names: Sequence[str], threads: int, fitter: Fitter | None = None) -> list[list[Any]]:
        """Fit these traits, and return the models of each. Most methods give a trait one.

        Each is `Fitted`, unless a `fitter` takes the place of the method's own function.
        A failed fit gives a warning. It is an error only once every trait of the run has failed.
        """
        if self._cohort is None:
            self._describe(self.names[0], [self._imported])
            return [[self._imported]]
        if self._read_traits:
            self._cohort.keep_traits(names, self._read_traits)
        by_number = dict(
            run_blocks(partial(self._fit, fitter or self._method.fit), self._cohort, enumerate(names), threads)
        )
        for number, name in enumerate(names):
            self._describe(name, by_number[number])

        problems = {name: f"Trait {name!r}: {self._failures[name]}" for name in self.names if name in self._failures}
        if all(name in problems for name in self.names):
            shown = self.names[:_MOST_FAILURES_SHOWN]
            raise InputError("\n".join(problems[name] for name in shown))
        for name in names:
            if name in problems:
                warnings.warn(f"{problems[name]} Its rows have the status fit_failed.", stacklevel=3)
        return [by_number[number] for number in range(len(names))]

    def _fit(self, fitter: Fitter, cohort: Cohort, name: str) -> Sequence[FittedTrait | str]:
        """One trait's models; or its name, with the reason kept, if its data allow no fit."""
        try:
            return self._fit_or_raise(fitter, cohort, name)
        except MissingFileError:  # That is no fault of this trait.
            raise
        except (InputError, np.linalg.LinAlgError) as error:
            self._failures[name] = str(error)
            return [name]

    def _fit_or_raise(self, fitter: Fitter, cohort: Cohort, name: str) -> Sequence[FittedTrait]:
        """Settle the trait's family, take its values from the cohort, and call the method."""
        context = self._context
        if context.family == "auto":
            family = self._families.setdefault(name, cohort.family_of(name))
            context = replace(context, family=family)

        if self.is_binary(name):
            return fitter(cohort.trait(name, "binary"), context)
        trait = cohort.trait(name, "ordinal" if context.family == "ordinal" else "number")
        if self._inverse_normal:
            trait = trait.inverse_normal()
        return fitter(trait, context)

    def is_binary(self, name: str) -> bool:
        """Whether the trait has cases and controls. The events of a survival trait count as cases."""
        family = self._families.get(name, self._context.family)
        return family == "binomial" and not self._context.has_residuals

    def _describe(self, name: str, models: Sequence[FittedTrait | str]) -> None:
        """Keep a line of the summary for each of this trait's models, and its numbers of cases and controls."""
        lines = []
        for model in models:
            if isinstance(model, str):
                lines.append(f"Warning: {model} was not tested: {self._failures[model]}")
                continue
            parts = [describe_use(model.used)]
            for fact, value in model.facts.items():
                parts.append(f"{fact} {value:.4g}")
            if model.name in self._families:
                parts.append(f"taken as {self._families[model.name]}")
            lines.append(f"{model.name}: {'; '.join(parts)}.")

            if model.cases is not None and self.is_binary(model.name):
                n_cases = model.cases.size
                n_controls = model.used["used"] - n_cases
                self._sizes[model.name] = n_cases, n_controls
        self._notes[name] = lines

    def cases_and_controls(self) -> dict[str, tuple[int, int]]:
        """The numbers of cases and of controls of each binary trait that has been fitted so far."""
        return dict(self._sizes)

    def notes(self, names: Sequence[str] | None = None) -> list[str]:
        """The summary's lines on these traits, or on all that have been fitted so far."""
        lines = []
        for name in names or self._notes:
            lines += self._notes[name]
        return lines


def _check_options(method_name: str, given: dict[str, Any]) -> None:
    """Refuse an option that the method does not take, and the lack of one that it needs."""
    method = METHODS[method_name]
    for option in given:
        if option not in method.takes:
            users = [name for name, other in METHODS.items() if option in other.takes]
            raise InputError(f"{option} does not apply to method {method_name!r}; it is for {_checks.some(users, 20)}.")

    # A fit from elsewhere replaces what the null model needs, but spagrm's null distribution still needs its GRM.
    is_fitted_elsewhere = "residuals" in given or "null_model" in given
    if is_fitted_elsewhere and method_name != "spagrm":
        return
    absent = [option for option in method.needs if option not in given]
    if absent:
        raise InputError(f"Method {method_name!r} needs {' and '.join(absent)}.")


def _resolved_family(method_name: str, family: str, given: dict[str, Any]) -> str:
    """The family in which the traits are read and fitted. "binomial" is the default, so no method refuses it."""
    method = METHODS[method_name]
    if family not in ("binomial", *method.families):
        suitable = _methods_for(family, set(given))
        cure = f"use {_checks.some(suitable, 20)}" if suitable else "leave it out"
        raise InputError(f"Method {method_name!r} has its own model, so family {family!r} does not apply; {cure}.")
    if len(method.families) == 1:
        return method.families[0]
    if "time" in given:
        return "binomial"  # A survival trait's values mark its events.
    return family


def _methods_for(family: str, options: set[str]) -> list[str]:
    """The methods that would run with this family and just these options."""
    suitable = []
    for name, method in METHODS.items():
        if family in method.families and set(method.needs) <= options <= set(method.takes):
            suitable.append(name)
    return suitable


def _traits_among(given: dict[str, Any]) -> Any:
    """The traits that the option `residuals` or `event` gives, if one does. A mere True gives none."""
    for option in ("residuals", "event"):
        value = given.get(option)
        if value is not None and value is not True:
            return value
    return None
