"""From a GWAS's files to finished blocks in a folder."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from pyspacrt._checks import InputError
from pyspacrt.gwas.batch import VariantSettings
from pyspacrt.gwas.job import Study
from pyspacrt.gwas.people_tables import PeopleTable, with_ranges
from pyspacrt.gwas.restrictions import restrictions, variant_ids
from pyspacrt.io.genotype_formats import open_genotypes
from pyspacrt.io.genotypes import VariantFilter, parse_regions
from pyspacrt.io.regenie import loco_file
from pyspacrt.io.sample_ids import SampleIndex
from pyspacrt.scan.folder import RunFolder
from pyspacrt.scan.job import Resources

_TABLES = ("pheno", "covariate_file", "extract", "exclude", "keep", "remove")
_COLUMN_OPTIONS = ("time", "start", "environment", "offset")


@dataclass(frozen=True)
class GwasChoices:
    """The command's options, under their own names."""

    genotypes: tuple[str, ...]
    pheno: str | None
    covariate_file: str | None
    extract: str | None
    exclude: str | None
    keep: str | None
    remove: str | None
    id_column: str | None
    condition: tuple[str, ...] | None
    trait: tuple[str, ...] | None
    covariates: tuple[str, ...] | None
    categorical: tuple[str, ...] | None
    region: tuple[str, ...]
    ref_last: bool
    method: str
    family: str
    dispersion: str | float
    format: str
    ssf: str | None


def _tables(choices: GwasChoices, options: dict[str, Any], genotyped: SampleIndex) -> tuple[pd.DataFrame | None, Any]:
    traits = choices.trait or (tuple(filter(None, [options["event"]])))
    if options["null_model"]:
        return None, None
    if not (choices.pheno and traits):
        raise InputError("Give --pheno and --trait (or --event), or a fitted --null-model.")
    if choices.trait and options["event"] and choices.trait != (options["event"],):
        raise InputError(
            "--event names the trait of a survival method; leave out --trait, or list events there instead."
        )
    named = list(choices.covariates or ())
    roles = [options[role] for role in _COLUMN_OPTIONS if options[role]]
    files = [choices.pheno, *filter(None, [choices.covariate_file])]
    opened = [PeopleTable(file, [*traits, *roles, *named], genotyped, choices.id_column) for file in files]
    people, other = opened[0], opened[-1]
    if choices.id_column and not any(own.has_id_column for own in opened):
        people.table.column(choices.id_column)
    traits, named = tuple(with_ranges(traits, people.table.find)), with_ranges(named, other.table.find)
    categorical = with_ranges(choices.categorical or (), other.table.find)
    if options["ancestry"]:
        options["ancestry"] = with_ranges(options["ancestry"], other.table.find)
    if both := set(traits) & set(named):
        raise InputError(f"{both.pop()!r} is both a trait and a covariate.")
    if choices.covariate_file:
        outcomes = [*traits, options["time"], options["start"]]
        if not named and (both := {name for name in outcomes if name and other.table.find(name)}):
            raise InputError(
                f"{both.pop()!r} is both a trait and a covariate in {other.table.path}; list those in --covariates."
            )
        named = named or [name for name in other.table.columns if name not in other.ids]
        covariates = other.read([*named, *(name for name in roles if not people.table.find(name))])
        phenotypes = people.read([*traits, *(name for name in roles if name not in covariates)])
        options.update({role: covariates[options[role]] for role in _COLUMN_OPTIONS if options[role] in covariates})
    else:
        covariates = people.read([*traits, *roles, *named])
        phenotypes = covariates[list(dict.fromkeys([*traits, *roles]))]
    if unknown := set(categorical) - set(named):
        raise InputError(f"--categorical names {unknown.pop()!r}, which is not among the covariates.")
    labelled = {name: covariates[name].mask(covariates[name] == -9).astype("category") for name in categorical}
    return phenotypes, covariates[list(dict.fromkeys(named))].assign(**labelled)


def model_files(options: dict[str, Any], traits: Sequence[str]) -> list[str | Path]:
    files = [options[name] for name in ("null_model", "variance_ratio") if isinstance(options[name], str | Path)]
    if isinstance(options["grm"], str | Path):
        from pyspacrt.io.grm import grm_files

        files += grm_files(options["grm"])
    return files + ([loco_file(options["loco"], trait) for trait in traits] if options["loco"] else [])


def scan_into_folder(
    study: Study, settings: VariantSettings, names: list[str], resources: Resources, folder: RunFolder
) -> None:
    job = study.job(settings)
    folder.begin(blocks=job.count, tables=[{"name": "results"}], summary={"notes": study.notes()}, input_names=names)
    job.into_folder(folder, resources)


def run_into_folder(
    choices: GwasChoices,
    options: dict[str, Any],
    settings: VariantSettings,
    resources: Resources,
    folder: RunFolder,
    overwrite: bool,
) -> None:
    """`options` are the method's own arguments, with columns given by name."""
    ids = variant_ids(choices.extract) if choices.extract else None
    chosen = VariantFilter(parse_regions(choices.region), ids, variant_ids(choices.exclude or ()))
    reopen = partial(open_genotypes, choices.genotypes, ref_last=choices.ref_last)
    source = reopen(chosen)
    recorded = asdict(choices) | options | asdict(settings) | asdict(settings.tail)
    tables = {name: file for name in _TABLES if (file := recorded.pop(name))}
    models = [file for name in ("loco", "grm", "null_model") if (file := recorded.pop(name))]
    names = [*recorded.pop("genotypes"), *tables.values(), *models]
    phenotypes, covariates = _tables(choices, options, SampleIndex(source.samples, source.families))
    roles = [options[role] for role in _COLUMN_OPTIONS if isinstance(options[role], str)]
    traits = [] if phenotypes is None else [name for name in phenotypes if name not in roles]
    inputs = [*source.files, *tables.values(), *model_files(options, traits)]
    folder.admit("gwas", recorded | {"tables": list(tables)}, inputs, overwrite)
    narrowed = restrictions(source, reopen, choices.keep, choices.remove, choices.condition)
    model = choices.method, choices.family, choices.dispersion
    study = Study(source, phenotypes, covariates, *model, options, resources, narrowed)
    scan_into_folder(study, settings, names, resources, folder)
