"""Every trait's null model, fitted once."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from pyspacrt import _checks
from pyspacrt._checks import InputError, MissingFileError
from pyspacrt._types import PeopleSource
from pyspacrt.gwas.inputs.cohort import Cohort, describe_use
from pyspacrt.gwas.inputs.restrictions import Restrictions
from pyspacrt.gwas.null_models.from_saige import imported_model
from pyspacrt.gwas.null_models.method_interface import Context, TraitModel
from pyspacrt.gwas.null_models.methods import METHODS
from pyspacrt.io.genotypes.source import GenotypeSource
from pyspacrt.io.people.regenie import check_loco_belongs
from pyspacrt.io.people.sample_ids import SampleIndex
from pyspacrt.models.families import check_dispersion
from pyspacrt.options.gwas import FAMILIES
from pyspacrt.scan.budget import allowance
from pyspacrt.scan.execute import run_blocks
from pyspacrt.scan.job import Resources

COLUMN_ROLES = ("time", "start", "environment", "offset")


class NullModels:
    """`options` are the method's own arguments; None and False mean not given. The caller holds `held_bytes`."""

    def __init__(
        self,
        source: GenotypeSource,
        phenotypes: PeopleSource,
        covariates: PeopleSource,
        method: str,
        family: str,
        dispersion: str | float,
        options: dict[str, Any],
        resources: Resources,
        restrictions: Restrictions,
        held_bytes: int,
    ) -> None:
        self._method = METHODS[_checks.choice("method", method, METHODS)]
        given = {name: value for name, value in options.items() if value is not None and value is not False}
        published = bool(given.pop("published", False))
        as_in = given.pop("as_in", None)
        self._inverse_normal = given.pop("inverse_normal", False)
        family = self._family(method, family, given)
        samples = SampleIndex(source.samples, source.families)
        self._context = Context(samples, family, dispersion, given, published, as_in)
        if self._inverse_normal and family not in ("gaussian", "auto") and "residuals" not in given:
            raise InputError("inverse_normal is for quantitative traits; give family 'gaussian' with it.")
        check_dispersion("dispersion", dispersion)
        self._families: dict[str, str] = {}
        self.models: list[TraitModel | str] = []
        self.failures: dict[str, str] = {}
        self.threads = resources.threads
        if "null_model" in given:
            if any(restrictions):
                raise InputError("keep, remove and condition need a new fit, so they do not go with null_model.")
            model, has_cases = imported_model(self._context, "trait")
            self._context = replace(self._context, family="binomial" if has_cases else "gaussian")
            self.models = [model]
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
        cohort = Cohort(
            genotyped,
            phenotypes,
            covariates,
            {role: given.get(role) for role in COLUMN_ROLES},
            traits,
            self._method.repeated,
            restrictions,
        )
        if "loco" in given:
            check_loco_belongs(given["loco"], list(cohort.traits))
        n, count = len(source.samples), len(cohort.traits)
        needs = held_bytes + 400 * n * count, 600 * n + (30 << 20)
        self.threads = allowance(
            resources.memory, *needs, resources.threads, f"{count} traits of {n:,} samples"
        ).threads
        fitted = dict(run_blocks(self._fit, cohort, enumerate(cohort.traits), self.threads))
        self.models = [model for number in range(count) for model in fitted[number]]
        problems = [f"Trait {name!r}: {self.failures[name]}" for name in cohort.traits if name in self.failures]
        if len(problems) == count:
            raise InputError("\n".join(problems[:5]))
        for problem in problems:
            warnings.warn(f"{problem} Its rows have the status fit_failed.", stacklevel=3)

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

    def _fit(self, cohort: Cohort, name: str) -> list[TraitModel] | list[str]:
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
            self.failures[name] = str(error)
            return [name]

    def is_binary(self, name: str) -> bool:
        return self._families.get(name, self._context.family) == "binomial" and not self._context.has_residuals

    @property
    def traits(self) -> list[str]:
        """Those that were fitted."""
        return [model.name for model in self.models if not isinstance(model, str)]

    def cases_and_controls(self) -> dict[str, tuple[int, int]]:
        return {
            model.name: (model.cases.size, model.used["used"] - model.cases.size)
            for model in self.models
            if not isinstance(model, str) and model.cases is not None and self.is_binary(model.name)
        }

    def notes(self) -> list[str]:
        lines = []
        for model in self.models:
            if isinstance(model, str):
                lines.append(f"Warning: {model} was not tested: {self.failures[model]}")
            else:
                facts = "".join(f"; {name} {value:.4g}" for name, value in model.facts.items())
                facts += f"; taken as {self._families[model.name]}" if model.name in self._families else ""
                lines.append(f"{model.name}: {describe_use(model.used)}{facts}.")
        return lines
