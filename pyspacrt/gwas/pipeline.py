"""From a GWAS's files to finished blocks in a folder."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from pyspacrt._checks import InputError
from pyspacrt.gwas.batch import VariantSettings
from pyspacrt.gwas.job import Study
from pyspacrt.io.genotypes import VariantFilter, open_genotypes, parse_regions
from pyspacrt.io.regenie import loco_file
from pyspacrt.io.tables import Table
from pyspacrt.io.text import read_text
from pyspacrt.scan.folder import RunFolder
from pyspacrt.scan.job import Resources

_SAMPLE = ("IID", "sample_id", "sample", "id", "eid")
_COLUMN_OPTIONS = ("time", "start", "environment", "offset")


@dataclass(frozen=True)
class GwasChoices:
    """The command's options, under their own names."""

    genotypes: str
    pheno: str | None
    covariate_file: str | None
    extract: str | None
    trait: tuple[str, ...] | None
    covariates: tuple[str, ...] | None
    categorical: tuple[str, ...] | None
    region: tuple[str, ...]
    ref_last: bool
    method: str
    family: str
    dispersion: str | float
    format: str


def _columns(table: Table, names: Sequence[str]) -> pd.DataFrame:
    """Indexed by IID, or by FID and IID."""
    sample, family = table.find(*_SAMPLE) or table.row_names or table.columns[0], table.find("FID")
    ids = [family, sample] if family and family != sample else [sample]
    columns = [table.column(name) for name in names]
    if set(ids) & set(columns):
        raise InputError(f"{table.path} needs a column of sample IDs, named IID.")
    return table.read(ids, columns).set_index(ids)[columns].set_axis(list(names), axis=1)


def _tables(choices: GwasChoices, options: dict[str, Any]) -> tuple[pd.DataFrame | None, Any]:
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
    if both := set(traits) & set(named):
        raise InputError(f"{both.pop()!r} is both a trait and a covariate.")
    table = Table(choices.pheno, [*_SAMPLE, "FID", *traits])
    if choices.covariate_file:
        other = Table(choices.covariate_file, [*_SAMPLE, "FID", *named])
        labels = {other.find(*_SAMPLE) or other.row_names or other.columns[0], other.find("FID")}
        if not named and (
            both := {name for name in [*traits, options["time"], options["start"]] if name and other.find(name)}
        ):
            raise InputError(
                f"{both.pop()!r} is both a trait and a covariate in {other.path}; list those in --covariates."
            )
        named = named or [name for name in other.columns if name not in labels]
        covariates = _columns(other, list(dict.fromkeys([*named, *(name for name in roles if not table.find(name))])))
        phenotypes = _columns(
            table, list(dict.fromkeys([*traits, *(name for name in roles if name not in covariates)]))
        )
        options.update({role: covariates[options[role]] for role in _COLUMN_OPTIONS if options[role] in covariates})
    else:
        covariates = _columns(table, list(dict.fromkeys([*traits, *roles, *named])))
        phenotypes = covariates[list(dict.fromkeys([*traits, *roles]))]
    if unknown := set(choices.categorical or ()) - set(named):
        raise InputError(f"--categorical names {unknown.pop()!r}, which is not among the covariates.")
    labelled = {
        name: covariates[name].mask(covariates[name] == -9).astype("category") for name in choices.categorical or ()
    }
    return phenotypes, covariates[list(dict.fromkeys(named))].assign(**labelled)


def _model_files(options: dict[str, Any], traits: Sequence[str]) -> list[str | Path]:
    files = [options[name] for name in ("null_model", "variance_ratio") if isinstance(options[name], str)]
    if options["grm"]:
        from pyspacrt.io.grm import grm_files

        files += grm_files(options["grm"])
    return files + ([loco_file(options["loco"], trait) for trait in traits] if options["loco"] else [])


def run_into_folder(
    choices: GwasChoices,
    options: dict[str, Any],
    settings: VariantSettings,
    resources: Resources,
    folder: RunFolder,
    overwrite: bool,
) -> None:
    """`options` are the method's own arguments, with columns given by name."""
    ids = frozenset(read_text(choices.extract).replace(",", " ").replace('"', " ").split()) if choices.extract else None
    chosen = VariantFilter(parse_regions(choices.region), ids)
    source = open_genotypes(choices.genotypes, chosen, choices.ref_last)
    recorded = asdict(choices) | options | asdict(settings) | asdict(settings.tail)
    names = [
        recorded.pop(name) for name in ("genotypes", "pheno", "covariate_file", "extract", "loco", "grm", "null_model")
    ]
    folder.admit(
        "gwas",
        recorded,
        [*source.files, *filter(None, names[1:4]), *_model_files(options, choices.trait or ())],
        overwrite,
    )
    study = Study(
        source, *_tables(choices, options), choices.method, choices.family, choices.dispersion, options, resources
    )
    job = study.job(settings)
    folder.begin(
        blocks=job.count,
        tables=[{"name": "results"}],
        summary={"notes": study.notes()},
        input_names=list(filter(None, names)),
    )
    job.into_folder(folder, resources)
