"""Every trait's null model, fitted once."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyspacrt import _checks
from pyspacrt._checks import InputError, MissingFileError
from pyspacrt._types import PeopleSource
from pyspacrt.gwas.inputs.cohort import Cohort, describe_use
from pyspacrt.gwas.inputs.restrictions import LACKS_CONDITION, Restrictions
from pyspacrt.gwas.null_models.from_saige import imported_model
from pyspacrt.gwas.null_models.method_interface import Context, TraitModel
from pyspacrt.gwas.null_models.methods import METHODS
from pyspacrt.gwas.safeguards import GeneticSafeguards
from pyspacrt.io.genotypes.source import GenotypeSource
from pyspacrt.io.people.regenie import check_loco_belongs
from pyspacrt.io.people.sample_ids import SampleIndex
from pyspacrt.models.families import check_dispersion
from pyspacrt.options.gwas import FAMILIES
from pyspacrt.scan.execute import run_blocks

COLUMN_ROLES = ("time", "start", "environment", "offset")
TraitReader = Callable[[Sequence[str]], pd.DataFrame]
Fitted = TraitModel | str
"""A trait whose fit failed stands as its name."""


class NullModels:
    """`options` are the method's own arguments; None and False mean not given.

    The `phenotypes` may have only the first of the traits. `more_traits` then has the others' names, and reads them.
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
        published = bool(given.pop("published", False))
        self._inverse_normal = given.pop("inverse_normal", False)
        family = self._family(method, family, given)
        samples = SampleIndex(source.samples, source.families)
        self._context = Context(samples, family, dispersion, given, published, safeguards)
        if self._inverse_normal and family not in ("gaussian", "auto") and "residuals" not in given:
            raise InputError("inverse_normal is for quantitative traits; give family 'gaussian' with it.")
        check_dispersion("dispersion", dispersion)
        self._families: dict[str, str] = {}
        self._failures: dict[str, str] = {}
        self._notes: dict[str, list[str]] = {}
        self._sizes: dict[str, tuple[int, int]] = {}
        self._cohort: Cohort | None = None
        self._read_traits = more_traits and more_traits[1]
        if "null_model" in given:
            if restrictions.excluded.keys() - {LACKS_CONDITION}:
                raise InputError("keep and remove need a new fit, so they do not go with null_model.")
            model, has_cases = imported_model(self._context, "trait", restrictions)
            self._context = replace(self._context, family="binomial" if has_cases else "gaussian")
            self._imported, self.names = model, [model.name]
            return
        if phenotypes is None:
            raise InputError("phenotypes is needed, unless null_model is given.")
        traits = next(
            (
                value
                for value in (given.get("residuals"), given.get("event"))
                if value is not None and value is not True
            ),
            None,
        )
        genotyped = self._context.genotyped if getattr(source, "has_ids", True) else len(source.samples)
        self._cohort = cohort = Cohort(
            genotyped,
            phenotypes,
            covariates,
            {role: given.get(role) for role in COLUMN_ROLES},
            traits,
            self._method.repeated,
            restrictions,
        )
        self.names = [*cohort.traits, *(more_traits[0] if more_traits else ())]
        if "loco" in given:
            check_loco_belongs(given["loco"], self.names)

    @property
    def width(self) -> int:
        """Of the design, with the widest factor as one column."""
        return self._cohort.width if self._cohort else 16

    @property
    def refits(self) -> bool:
        """Whether the scan fits each trait again for each chromosome."""
        return not self._context.options.keys().isdisjoint(("loco", "null_model"))

    @property
    def bytes_a_sample(self) -> int:
        """What one trait's model takes for each genotyped sample, at most, with all that a scan builds from it."""
        options, rows = self._context.options, self._cohort.rows_a_sample if self._cohort else 1
        size = 200 + 100 * ("time" in options)
        if "grm" in options:
            size += 750 + 32 * self.width  # Two tables of the relatives' covariates, with the levels as columns.
        if "environment" in options or self._method is METHODS["spamix"] or rows > 1:
            size += 100 + 40 * self.width  # A design of its own.
        if self.refits:
            size = 2 * size + 8 * 24  # Two chromosomes' fits, and all the predictions.
        return int(size * rows)

    def forget_covariates(self) -> None:
        """After the last fit, only the models' own design is needed."""
        self._cohort = None

    def fit(self, names: Sequence[str], threads: int) -> list[list[Fitted]]:
        """Each of these traits' models. Most methods give a trait one."""
        if self._cohort is None:
            self._describe(self.names[0], [self._imported])
            return [[self._imported]]
        if self._read_traits:
            self._cohort.keep_traits(names, self._read_traits)
        found = dict(run_blocks(self._fit, self._cohort, enumerate(names), threads))
        for number, name in enumerate(names):
            self._describe(name, found[number])
        problems = [f"Trait {name!r}: {self._failures[name]}" for name in self.names if name in self._failures]
        if len(problems) == len(self.names):
            raise InputError("\n".join(problems[:5]))
        for name in filter(self._failures.__contains__, names):
            warnings.warn(f"Trait {name!r}: {self._failures[name]} Its rows have the status fit_failed.", stacklevel=3)
        return [found[number] for number in range(len(names))]

    def _family(self, name: str, family: str, given: dict[str, Any]) -> str:
        method = self._method
        _checks.choice("family", family, FAMILIES)
        if unused := [option for option in given if option not in method.takes]:
            users = [other for other, entry in METHODS.items() if unused[0] in entry.takes]
            raise InputError(f"{unused[0]} does not apply to method {name!r}; it is for {_checks.some(users, 20)}.")
        # A fit from elsewhere replaces the null model's own needs, but spagrm's law still needs its GRM.
        is_fitted = given.keys() & {"residuals", "null_model"} and name != "spagrm"
        if (absent := [option for option in method.needs if option not in given]) and not is_fitted:
            raise InputError(f"Method {name!r} needs {' and '.join(absent)}.")
        if family not in ("binomial", *method.families):
            able = [
                other
                for other, entry in METHODS.items()
                if family in entry.families and given.keys() >= set(entry.needs) and given.keys() <= set(entry.takes)
            ]
            cure = f"use {_checks.some(able, 20)}" if able else "leave it out"
            raise InputError(f"Method {name!r} has its own model, so family {family!r} does not apply; {cure}.")
        if len(method.families) == 1:
            return method.families[0]
        return "binomial" if "time" in given else family

    def _fit(self, cohort: Cohort, name: str) -> Sequence[Fitted]:
        try:
            context = self._context
            if context.family == "auto":
                context = replace(context, family=self._families.setdefault(name, cohort.family_of(name)))
            is_binary = self.is_binary(name)
            trait = cohort.trait(
                name, "binary" if is_binary else "ordinal" if context.family == "ordinal" else "number"
            )
            return self._method.fit(
                trait.inverse_normal() if self._inverse_normal and not is_binary else trait, context
            )
        except MissingFileError:
            raise
        except (InputError, np.linalg.LinAlgError) as error:
            self._failures[name] = str(error)
            return [name]

    def is_binary(self, name: str) -> bool:
        return self._families.get(name, self._context.family) == "binomial" and not self._context.has_residuals

    def _describe(self, name: str, models: Sequence[Fitted]) -> None:
        lines = self._notes[name] = []
        for model in models:
            if isinstance(model, str):
                lines.append(f"Warning: {model} was not tested: {self._failures[model]}")
                continue
            facts = "".join(f"; {fact} {value:.4g}" for fact, value in model.facts.items())
            facts += f"; taken as {self._families[model.name]}" if model.name in self._families else ""
            lines.append(f"{model.name}: {describe_use(model.used)}{facts}.")
            if model.cases is not None and self.is_binary(model.name):
                self._sizes[model.name] = model.cases.size, model.used["used"] - model.cases.size

    def cases_and_controls(self) -> dict[str, tuple[int, int]]:
        """This and `notes` are of the traits that have been fitted so far."""
        return dict(self._sizes)

    def notes(self, names: Sequence[str] | None = None) -> list[str]:
        return [line for name in names or self._notes for line in self._notes[name]]
