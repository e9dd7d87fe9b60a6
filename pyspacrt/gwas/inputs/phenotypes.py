"""The phenotypes and covariates, from tables on disk or as they were given."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from pyspacrt._checks import InputError
from pyspacrt._types import TableSource
from pyspacrt.gwas.inputs.phenotype_columns import PeopleTable, with_ranges
from pyspacrt.gwas.null_models.all_traits import COLUMN_ROLES, TraitReader
from pyspacrt.gwas.passes import PANEL
from pyspacrt.io.genotypes.source import GenotypeSource
from pyspacrt.io.samples.sample_ids import SampleIndex
from pyspacrt.options.gwas import CohortOptions
from pyspacrt.scan.identity import is_path


class People(NamedTuple):
    phenotypes: Any
    covariates: Any
    options: dict[str, Any]
    """The method's own. A column of the covariate file stands there as its values."""
    traits: list[str]
    more_traits: tuple[list[str], TraitReader] | None = None
    """Those of a long file that are read only when their pass comes, and how."""


def trait_count(choices: CohortOptions) -> int:
    """About how many there are, before any table is read."""
    if choices.trait:
        return len(with_ranges(choices.trait, lambda _: False))
    shape: Sequence[int] = getattr(choices.phenotypes, "shape", ())
    return shape[1] if len(shape) > 1 and shape[1] else 1


def read_people(choices: CohortOptions, options: dict[str, Any], source: GenotypeSource) -> People:
    if options["null_model"]:
        return People(None, None, options, [])
    if is_path(choices.phenotypes):
        return _from_files(choices, dict(options), SampleIndex(source.samples, source.families))
    if choices.phenotypes is None:
        raise InputError("Give the phenotypes and the traits to test, or a fitted null_model.")
    return _from_memory(choices, options)


def _from_memory(choices: CohortOptions, options: dict[str, Any]) -> People:
    """From arrays or data frames. Without the option `trait`, each column that has no other role is a trait.

    The `covariates` of the result are a table if one was given, and otherwise names of the phenotypes' columns.
    """
    if is_path(choices.covariate_file):
        raise InputError("The phenotypes are in memory, so give the covariates there too, or both as files.")
    phenotypes = _indexed(choices.phenotypes, choices.id_column)
    covariates = _indexed(choices.covariate_file, choices.id_column)
    is_neither_indexed = phenotypes is choices.phenotypes and covariates is choices.covariate_file
    if choices.id_column and is_neither_indexed:
        raise InputError(f"There is no column {choices.id_column!r}, which id_column names.")
    columns = _column_names(phenotypes)

    named = with_ranges(choices.covariates or (), columns.__contains__)
    if covariates is None and choices.covariates is not None:
        covariates = named
    elif named:
        covariates = _columns(covariates, named)
    if choices.categorical:
        labels = dict.fromkeys(with_ranges(choices.categorical, columns.__contains__), "category")
        if isinstance(covariates, list):
            _columns(_columns(phenotypes, named), list(labels))  # only to check that each is among the covariates
            phenotypes = phenotypes.astype(labels)
        else:
            _columns(covariates, list(labels))
            covariates = covariates.astype(labels)

    roles = [value for value in map(options.get, (*COLUMN_ROLES, "event", "residuals")) if isinstance(value, str)]
    others = [name for name in ("FID", "#FID", "IID", "#IID", *roles, *named) if name in columns]
    if not choices.trait:
        return People(phenotypes, covariates, options, [name for name in columns if name not in others])
    traits = with_ranges(choices.trait, columns.__contains__)
    return People(_columns(phenotypes, list(dict.fromkeys([*traits, *others]))), covariates, options, traits)


def _column_names(phenotypes: Any) -> list[str]:
    """A vector has one column, under its own name or as "trait"."""
    if hasattr(phenotypes, "columns"):
        return list(map(str, phenotypes.columns))
    return [str(getattr(phenotypes, "name", None) or "trait")]


def _indexed(table: Any, id_column: str | None) -> Any:
    has_ids = isinstance(table, pd.DataFrame) and id_column is not None and id_column in table
    return table.set_index(id_column) if has_ids else table


def _columns(table: TableSource, names: list[str]) -> pd.DataFrame:
    frame = pd.DataFrame(table).rename(columns=str)
    if absent := [name for name in names if name not in frame]:
        raise InputError(f"There is no column {absent[0]!r} among {', '.join(frame.columns[:20])}.")
    return frame[names]


def _from_files(choices: CohortOptions, options: dict[str, Any], genotyped: SampleIndex) -> People:
    """Read the traits and covariates from the phenotype file, and from the covariate file if there is one.

    Ranges such as PC1-PC10 are expanded. Of a long table with many traits only the first PANEL are read now, and the
    rest when their pass comes. Entries of `options` that name columns may be replaced in place.
    """
    traits = _named_traits(choices, options)
    named = list(choices.covariates or ())
    roles = [options[role] for role in COLUMN_ROLES if options[role]]
    files = [choices.phenotypes, *filter(None, [choices.covariate_file])]
    opened = [PeopleTable(str(file), [*traits, *roles, *named], genotyped, choices.id_column) for file in files]
    people = opened[0]
    other = opened[-1]  # The covariates' table, which may be the same.
    if choices.id_column and not any(table.has_id_column for table in opened):
        people.table.column(choices.id_column)  # This raises the error that lists the columns.

    traits = tuple(with_ranges(traits, people.table.find))
    named = with_ranges(named, other.table.find)
    categorical = with_ranges(choices.categorical or (), other.table.find)
    if options["ancestry"]:
        options["ancestry"] = with_ranges(options["ancestry"], other.table.find)
    if both := set(traits) & set(named):
        raise InputError(f"{both.pop()!r} is both a trait and a covariate.")

    every_trait = list(dict.fromkeys(traits))
    more_traits = None
    if len(every_trait) > PANEL and people.is_long:
        for name in every_trait:
            people.table.column(name)  # A missing column must not wait for its pass to be found.
        more_traits = every_trait[PANEL:], partial(_read_traits, people)
    traits = tuple(every_trait[:PANEL]) if more_traits else traits

    if choices.covariate_file:
        outcomes = [*every_trait, options["time"], options["start"]]
        named = named or _all_covariates(other, outcomes)
        phenotypes, covariates = _from_two_tables(people, other, traits, named, roles)
        options.update({role: covariates[options[role]] for role in COLUMN_ROLES if options[role] in covariates})
    else:
        covariates = people.read([*traits, *roles, *named])
        phenotypes = covariates[list(dict.fromkeys([*traits, *roles]))]

    if unknown := set(categorical) - set(named):
        raise InputError(f"--categorical names {unknown.pop()!r}, which is not among the covariates.")
    # PLINK's code for a missing value must not become a level.
    labelled = {name: covariates[name].mask(covariates[name] == -9).astype("category") for name in categorical}
    covariates = covariates[list(dict.fromkeys(named))].assign(**labelled)
    return People(phenotypes, covariates, options, every_trait, more_traits)


def _named_traits(choices: CohortOptions, options: dict[str, Any]) -> tuple[str, ...]:
    """The traits that are asked of a file, with their ranges unexpanded. All other columns must be names too."""
    event = options["event"]
    given = [*(options[role] for role in COLUMN_ROLES), event, choices.covariate_file]
    if not all(source is None or is_path(source) for source in given):
        raise InputError("The phenotypes are a file, so name the covariates and other columns, or give their file.")
    if not (choices.trait or event):
        raise InputError("Name the traits to test in --trait (or --event).")
    if choices.trait and event and choices.trait != (event,):
        raise InputError(
            "--event names the trait of a survival method; leave out --trait, or list events there instead."
        )
    return choices.trait or (event,)


def _all_covariates(table: PeopleTable, outcomes: list[str | None]) -> list[str]:
    if both := {name for name in outcomes if name and table.table.find(name)}:
        raise InputError(
            f"{both.pop()!r} is both a trait and a covariate in {table.table.path}; list those in --covariates."
        )
    return [name for name in table.table.columns if name not in table.ids]


def _from_two_tables(
    people: PeopleTable, other: PeopleTable, traits: Sequence[str], named: list[str], roles: list[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The phenotypes and the covariates. plink2's .eigenvec has the PCs alone, so others may be beside the traits."""
    beside = [name for name in named if people.table.find(name) and not other.table.find(name)]
    apart = [name for name in named if name not in beside]
    covariates = other.read([*apart, *(name for name in roles if not people.table.find(name))])
    phenotypes = people.read([*traits, *(name for name in roles if name not in covariates)])
    if beside:
        places = other.table.path, people.table.path
        rows = SampleIndex.of(covariates.index).find(SampleIndex.of(phenotypes.index), *places)
        covariates = covariates.reset_index(drop=True).reindex(rows).set_axis(phenotypes.index)
        covariates = covariates.assign(**{name: column.array for name, column in people.read(beside).items()})
    return phenotypes, covariates


def _read_traits(table: PeopleTable, names: Sequence[str]) -> pd.DataFrame:
    columns = [table.table.column(name) for name in names]
    return table.table.read(values=columns)[columns].set_axis(list(names), axis=1)
