"""A GWAS as a job of variant blocks: every trait is fitted once, and all share one pass over the genotypes."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pyspacrt import _checks
from pyspacrt._checks import InputError, MissingFileError
from pyspacrt.gwas.alleles import count_alleles
from pyspacrt.gwas.batch import CODINGS, VariantSettings, VariantTable, batches
from pyspacrt.gwas.cohort import Cohort, describe_use
from pyspacrt.gwas.methods import METHODS
from pyspacrt.gwas.models import Context, TraitModel
from pyspacrt.gwas.related import imported_model
from pyspacrt.gwas.restrictions import Restrictions
from pyspacrt.io.carriers import Group
from pyspacrt.io.genotypes import VARIANT_COLUMNS, GenotypeSource, VariantBlock
from pyspacrt.io.regenie import check_loco_belongs
from pyspacrt.io.sample_ids import SampleIndex
from pyspacrt.models.families import check_dispersion
from pyspacrt.options.gwas import FAMILIES
from pyspacrt.scan.budget import allowance
from pyspacrt.scan.execute import run_blocks
from pyspacrt.scan.job import Job, Resources
from pyspacrt.scan.outcomes import EFFECT_SIZES, Outcomes, ScanOptions

_COLUMN_ROLES = ("time", "start", "environment", "offset")


def checked_settings(
    normal_below: float,
    noncarriers: str,
    coding: str,
    min_mac: float,
    max_missing: float,
    firth_below: float,
    effect_size: str,
    min_maf: float,
    min_info: float,
    **tail: Any,
) -> VariantSettings:
    return VariantSettings(
        ScanOptions(**tail),
        _checks.number("normal_below", normal_below, 0),
        _checks.choice("noncarriers", noncarriers, ("exact", "normal")),
        _checks.choice("coding", coding, CODINGS),
        _checks.number("min_mac", min_mac, 0),
        _checks.number("max_missing", max_missing, 0, 1),
        _checks.number("firth_below", firth_below, 0, 1),
        _checks.choice("effect_size", effect_size, EFFECT_SIZES),
        _checks.number("min_maf", min_maf, 0, 0.5),
        _checks.number("min_info", min_info, 0, 1),
    )


@dataclass(frozen=True)
class _Shared:
    models: list[TraitModel | str]
    """A trait whose fit failed stands as its name."""
    n_file: int
    settings: VariantSettings
    cases: list[Group | None]
    """For each model; None unless its trait is binary."""


class Study:
    """The fitted null models. `options` are the method's own arguments; None and False mean not given."""

    def __init__(
        self,
        source: GenotypeSource,
        phenotypes: Any,
        covariates: Any,
        method: str,
        family: str,
        dispersion: str | float,
        options: dict[str, Any],
        resources: Resources,
        restrictions: Restrictions,
    ) -> None:
        self._source, self._method = source, METHODS[_checks.choice("method", method, METHODS)]
        given = {name: value for name, value in options.items() if value is not None and value is not False}
        published, self._inverse_normal = bool(given.pop("published", False)), given.pop("inverse_normal", False)
        family = self._family(method, family, given)
        self._context = Context(SampleIndex(source.samples, source.families), family, dispersion, given, published)
        if self._inverse_normal and family not in ("gaussian", "auto") and "residuals" not in given:
            raise InputError("inverse_normal is for quantitative traits; give family 'gaussian' with it.")
        check_dispersion("dispersion", dispersion)
        self._families: dict[str, str] = {}
        self.models: list[TraitModel | str] = []
        self.failures: dict[str, str] = {}
        self._threads = resources.threads
        if "null_model" in given:
            if any(restrictions):
                raise InputError("keep, remove and condition need a new fit, so they do not go with null_model.")
            self.models = [imported_model(self._context, "trait")]
            return
        if phenotypes is None:
            raise InputError("phenotypes is needed, unless null_model is given.")
        traits = next(
            (own for own in (given.get("residuals"), given.get("event")) if own is not None and own is not True), None
        )
        genotyped = self._context.genotyped if getattr(source, "has_ids", True) else len(source.samples)
        cohort = Cohort(
            genotyped,
            phenotypes,
            covariates,
            {role: given.get(role) for role in _COLUMN_ROLES},
            traits,
            self._method.repeated,
            restrictions,
        )
        if "loco" in given:
            check_loco_belongs(given["loco"], list(cohort.traits))
        n, count = len(source.samples), len(cohort.traits)
        needs = 400 * n * count, 600 * n + (30 << 20)
        self._threads = allowance(
            resources.memory, *needs, resources.threads, f"{count} traits of {n:,} samples"
        ).threads
        fitted = dict(run_blocks(self._fit, cohort, enumerate(cohort.traits), self._threads))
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
            users = [other for other, own in METHODS.items() if unused[0] in own.takes]
            raise InputError(f"{unused[0]} does not apply to method {name!r}; it is for {_checks.some(users, 20)}.")
        if (absent := [option for option in method.needs if option not in given]) and not given.keys() & {
            "residuals",
            "null_model",
        }:
            raise InputError(f"Method {name!r} needs {' and '.join(absent)}.")
        if method.family and family not in ("binomial", method.family):
            raise InputError(f"Method {name!r} has its own model, so family {family!r} does not apply; use 'glm_rr'.")
        return method.family or ("binomial" if "time" in given else family)

    def _fit(self, cohort: Cohort, name: str) -> list[TraitModel] | list[str]:
        try:
            context = self._context
            if context.family == "auto":
                context = replace(context, family=self._families.setdefault(name, cohort.family_of(name)))
            is_binary = self._is_binary(name)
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

    def _is_binary(self, name: str) -> bool:
        return self._families.get(name, self._context.family) == "binomial" and not self._context.has_residuals

    @property
    def traits(self) -> list[str]:
        """Those that were fitted."""
        return [model.name for model in self.models if not isinstance(model, str)]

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

    def job(self, settings: VariantSettings) -> Job:
        if self._method is METHODS["spamix"] and settings.coding != "additive":
            raise InputError("spamix resamples allele counts, so it needs additive coding.")
        n = len(self._source.samples)
        cases = [_cases(model, n) if self._is_binary(_name(model)) else None for model in self.models]
        shared = _Shared(self.models, n, settings, cases)
        return Job(_test_block, shared, self._source.block_count, self._source.block, self._threads)


def _name(model: TraitModel | str) -> str:
    return model if isinstance(model, str) else model.name


def _cases(model: TraitModel | str, n: int) -> Group:
    return Group.of(np.empty(0, int) if isinstance(model, str) or model.cases is None else model.cases, n)


def _test_block(shared: _Shared, block: VariantBlock) -> pd.DataFrame:
    with block.open() as (variants, read):
        tables = [VariantTable(len(variants)) for _ in shared.models]
        for batch in batches(variants, read, shared.n_file, shared.settings.coding):
            rows = slice(batch.first, batch.first + batch.ids.size)
            for model, cases, table in zip(shared.models, shared.cases, tables, strict=True):
                if not (scorer := _scorer(model, batch.chromosome)):
                    table.outcomes.skip(rows, "fit_failed")
                    continue
                scorer.test(batch, shared.settings, table)
                if cases:
                    table.cases[rows], table.effect_count_in_cases[rows], _ = count_alleles(batch, cases)
    return _frame(variants, shared, tables)


def _scorer(model: TraitModel | str, chromosome: str) -> Any:
    if isinstance(model, str):
        return None
    try:
        return model.scorer(chromosome)
    except InputError as error:
        warnings.warn(
            f"Trait {model.name!r}, chromosome {chromosome}: {error} Its rows have the status fit_failed.", stacklevel=2
        )
        return None


def _frame(variants: pd.DataFrame, shared: _Shared, tables: list[VariantTable]) -> pd.DataFrame:
    """Variant by variant, and within a variant trait by trait."""

    def by_variant(arrays: Any) -> np.ndarray:
        return np.column_stack(list(arrays)).ravel()

    def by_trait(values: Any) -> np.ndarray:
        return np.tile(np.array(list(values)), len(variants))

    labels = {name: np.repeat(variants[name].to_numpy(), len(tables)) for name in VARIANT_COLUMNS}
    tested = Outcomes.interleaved([table.outcomes for table in tables]).columns()
    called = np.nan_to_num(by_variant(table.called for table in tables)).astype(np.int64)
    columns = {
        **{name: labels[name] for name in VARIANT_COLUMNS[:4]},
        "beta": by_variant(table.beta for table in tables),
        "standard_error": by_variant(table.standard_error for table in tables),
        "effect_allele_frequency": by_variant(table.frequency for table in tables),
        **{name: tested[name] for name in ("p_value", "neg_log_10_p_value")},
        "id": labels["id"],
        "trait": by_trait(map(_name, shared.models)).astype(object),
        "n": called,
        "minor_allele_count": by_variant(table.minor_count for table in tables),
        **{name: tested[name] for name in ("statistic", "z", "tail", "status")},
    }
    if any(shared.cases):
        cases = by_variant(table.cases for table in tables)
        # Beside quantitative traits, which have no cases, the column needs NaN.
        cases = np.nan_to_num(cases).astype(np.int64) if all(shared.cases) else cases
        in_cases = by_variant(table.effect_count_in_cases for table in tables)
        columns |= {
            "n_cases": cases,
            "n_controls": called - cases,
            "effect_allele_count_cases": in_cases,
            "effect_allele_count_controls": by_variant(table.effect_count for table in tables) - in_cases,
        }
    return pd.DataFrame(columns | {"info": by_variant(table.info for table in tables)})
