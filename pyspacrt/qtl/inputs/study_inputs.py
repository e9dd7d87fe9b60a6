"""A QTL study's inputs, opened and checked against each other. The command, Python and R all come through here."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.gwas.inputs.checked_inputs import OpenedCohort
from pyspacrt.gwas.inputs.cohort import describe_use
from pyspacrt.gwas.inputs.trait import Trait
from pyspacrt.gwas.null_models.method_interface import Context, FittedTrait
from pyspacrt.gwas.null_models.relationships import relatives
from pyspacrt.gwas.safeguards import GeneticSafeguards
from pyspacrt.io.genotypes.formats import is_vcf
from pyspacrt.io.samples.sample_ids import SampleIndex
from pyspacrt.options.checks import as_inputs
from pyspacrt.options.gwas import CohortOptions
from pyspacrt.options.qtl import QtlOptions
from pyspacrt.qtl.donors import LEAST_DEGREES_OF_FREEDOM, Donors
from pyspacrt.qtl.inputs import genome_build
from pyspacrt.qtl.inputs.covariates import chosen_covariates, expression_pcs, read_covariates
from pyspacrt.qtl.inputs.expression import Expression, Pseudobulk, read_tables, tables_by_cell_type
from pyspacrt.qtl.inputs.pseudobulk import has_cells, read_cells
from pyspacrt.qtl.plan import ListedVariants, list_variants
from pyspacrt.scan.identity import input_name, is_path, recorded_settings
from pyspacrt.screen.inputs.cis import measured_sites
from pyspacrt.screen.inputs.counts_check import first_bad_entry

_AS_IN_A_GWAS = ["categorical", "grm", "repair_grm", "ref_last", "sample", "region", "variants", "exclude"]
_AS_IN_A_GWAS += ["pass_only", "keep", "remove"]
_FOR_CELLS = ("donor", "cell_type", "cells", "layer")
_NO_CELL_TYPE = "expression"
"""What messages call the trait of a study without cell types."""
_LEAST_USED = 0.8
"""A warning is given if under this share of the donors with expression have genotypes and covariates."""
_LARGEST_SHARE_BY_ROOT_N = 3.0
"""A gene's QTL moves the library size by the gene's share of the counts. A typical one has z = sqrt(n) / 2, so with a
share of this over sqrt(n) it adds 1.5 to the z of its neighbours."""
_LARGEST_LOG_OFFSET = 50
_STEEPEST_ON_OFFSET, _FOLLOWS_OFFSET = 1.8, 0.8
"""The slope and correlation of the log total count on an offset to the base 10 are over these. The slope is 2.3."""
_LARGEST_TYPICAL_FACTOR = 1.5
"""Size factors are positive and near 1. Their logarithms have both signs, and those of library sizes are larger."""


class CellType(NamedTuple):
    name: str
    """Empty in a study without cell types."""
    expression: Pseudobulk
    columns: np.ndarray
    """Those of the expression that belong to `donors`."""
    donors: Donors | None
    """None if there are too few."""


class _FittedDonors(FittedTrait):
    """One cell type, as `NullModels` reports on it."""

    def __init__(self, trait: Trait, donors: Donors) -> None:
        super().__init__(trait)
        self.columns = trait.y.astype(int)
        self.donors = donors


class QtlInputs:
    def __init__(self, genotypes: Any, options: QtlOptions, threads: int) -> None:
        if not all(map(is_path, as_inputs(genotypes))):
            raise InputError("A matrix of genotypes has no positions. Give a PLINK prefix, a .vcf, a .bcf or a .bgen.")
        self._options = options = _with_covariates_sorted_out(options)
        self._expression = expression = _read_expression(options)
        self.genes = _placed_genes(expression, options)
        self._library_sizes = {name: _library_sizes(own, options) for name, own in expression.cell_types.items()}
        self.notes = list(expression.notes)

        self._opened = OpenedCohort(genotypes, self._cohort_options(), GeneticSafeguards(), threads)
        self.source = self._opened.source
        self._require_genotyped_donors()
        self.listed = list_variants(self.source)
        genome_build.require_one_build(self._builds_of_genes(), self._builds_of_variants(self.listed))

    @property
    def _donor_ids(self) -> list[str]:
        return list(dict.fromkeys(donor for own in self._expression.cell_types.values() for donor in own.donors))

    def _cohort_options(self) -> CohortOptions:
        """Those of a GWAS in which each cell type is a trait, whose values are its donors' columns of the expression.

        So donors are matched, left out and counted as a GWAS's samples are.
        """
        options, expression, donors = self._options, self._expression, self._donor_ids
        traits = {}
        for name, own in expression.cell_types.items():
            columns = pd.Series(np.arange(len(own.donors), dtype=float), own.donors)
            traits[name or _NO_CELL_TYPE] = columns[self._library_sizes[name] > 0]
        phenotypes = pd.DataFrame(traits).reindex(pd.Index(donors, name="IID"))

        table = expression.covariates
        if options.covariate_file is not None:
            table = read_covariates(options.covariate_file, donors, options.id_column)
        elif options.id_column:
            raise InputError("id_column is for a table of covariates, and there is none. For the cells, use donor.")
        covariates, offset = chosen_covariates(table, options.covariates, None if _is_none(options) else options.offset)
        return CohortOptions(
            phenotypes=phenotypes,
            covariate_file=covariates,
            offset=offset,
            method="glm_rr" if options.grm is None and not options.repair_grm else "saige",
            family="gaussian",
            **{name: getattr(options, name) for name in _AS_IN_A_GWAS},
        )

    def _require_genotyped_donors(self) -> None:
        donors = self._donor_ids
        genotyped = SampleIndex(self.source.samples, self.source.families)
        places = genotyped.find(SampleIndex(donors), "the genotypes", "the expression")
        if 2 * np.sum(places >= 0) < min(len(donors), len(genotyped.ids)):
            absent = _checks.some(np.array(donors)[places < 0], 3)
            raise InputError(
                f"Only {np.sum(places >= 0):,} of the {len(donors):,} donors with expression are in the genotypes. "
                f"The others look like {absent}, and the genotyped like {_checks.some(genotyped.keys, 3)}. Make "
                "their IDs alike, or take out the donors who were not genotyped."
            )

    def _builds_of_genes(self) -> list[genome_build.Evidence | None]:
        last_positions = self.genes.groupby("chromosome")["position"].max().to_dict()
        files = [Path(self._options.genes).expanduser()] if is_path(self._options.genes) else []
        return [genome_build.from_positions(last_positions), *map(genome_build.from_header, files)]

    def _builds_of_variants(self, listed: ListedVariants) -> list[genome_build.Evidence | None]:
        last_positions = {chromosome: variants["position"][-1] for chromosome, variants in listed.items()}
        files = [file for file in self.source.files if is_vcf(file.name) or ".pvar" in file.suffixes]
        _, first = next(iter(self.source.variants()))
        of_header = map(genome_build.from_header, files[:1])
        return [genome_build.from_positions(last_positions), *of_header, genome_build.from_variant_id(first.id)]

    @property
    def held_bytes(self) -> int:
        return sum(own.values.nbytes for own in self._expression.cell_types.values())

    @property
    def input_names(self) -> list[str]:
        options = self._options
        tables = [source for source in (options.covariate_file, options.genes, options.cells) if source is not None]
        of_cohort = [name for name in self._opened.input_names if "in memory" not in name]
        return [*of_cohort, *map(input_name, [*self._expression.inputs[:1], *tables])]

    def identity(self) -> tuple[dict[str, Any], list[Any]]:
        """The settings that decide the results, and the inputs, which count by their content."""
        options = self._options
        settings = recorded_settings(options)
        if not isinstance(options.offset, str | None):
            settings["offset"] = input_name(options.offset)
        files = [source for source in (options.covariate_file, options.genes, options.cells) if is_path(source)]
        return settings, [*self._opened.identity()[1], *self._expression.inputs, self.genes, *files]

    def cell_types(self) -> list[CellType]:
        """Each one's donors and design. Ask only once."""
        nulls = self._opened.null_models()
        fitted = nulls.fit(nulls.names, 1, self._fit_donors)
        found = []
        for (name, expression), (model,) in zip(self._expression.cell_types.items(), fitted, strict=True):
            if isinstance(model, str):
                found.append(CellType(name, expression, np.empty(0, int), None))
                continue
            found.append(CellType(name, expression, model.columns, model.donors))
            self.notes.append(_describe(name, model))
            _warn_of_lost_donors(name, model.used)
        return found

    def _fit_donors(self, trait: Trait, context: Context) -> list[_FittedDonors]:
        """`trait` is a cell type, and its values are its donors' columns of the expression."""
        options = self._options
        name = trait.name if trait.name in self._expression.cell_types else ""
        trait, kinship = relatives(trait, context)
        columns = trait.y.astype(int)
        n_coefficients = trait.design.rank + options.expression_pcs + 1
        if columns.size < (needed := n_coefficients + LEAST_DEGREES_OF_FREEDOM):
            raise InputError(
                f"its {columns.size:,} donors are too few; {n_coefficients:,} coefficients need {needed:,} "
                f"({describe_use(trait.used)}). Check the donors' IDs, or use fewer covariates."
            )

        values = self._expression.cell_types[name].values
        offset = trait.columns.get("offset", np.log(self._library_sizes[name][columns]))
        if options.family != "gaussian" and "offset" in trait.columns:
            _check_offset(offset, _totals(values, axis=0)[columns])
        ids = context.genotyped.keys[trait.samples].to_numpy(str)
        donors = Donors(trait.samples, ids, trait.covariates, offset, kinship, options.seed)
        if options.expression_pcs:
            sizes = np.ones(columns.size) if options.family == "gaussian" else np.exp(offset)
            components = expression_pcs(values, columns, sizes, donors.basis, options.expression_pcs)
            donors = donors.with_covariates(components.T)
        return [_FittedDonors(trait, donors)]


def _check_offset(offset: np.ndarray, totals: np.ndarray) -> None:
    """It should be a natural logarithm. `totals` are the donors' counts, of whichever genes were given."""
    if np.abs(offset).max() > _LARGEST_LOG_OFFSET:
        raise InputError(f"the offset reaches {np.abs(offset).max():g}; give the logarithm of the library size.")
    log_totals = np.log1p(totals)
    if np.ptp(offset) == 0 or np.ptp(log_totals) == 0:
        return
    correlation = np.corrcoef(offset, log_totals)[0, 1]
    is_base_ten = correlation > _FOLLOWS_OFFSET and correlation * log_totals.std() > _STEEPEST_ON_OFFSET * offset.std()
    are_size_factors = offset.min() > 0 and np.median(offset) < _LARGEST_TYPICAL_FACTOR
    if is_base_ten or are_size_factors:
        what = "logarithms to the base 10" if is_base_ten else "size factors"
        warnings.warn(f"The offset looks like {what}. Give natural logarithms of the library sizes.", stacklevel=2)


def _totals(values: np.ndarray, axis: int) -> np.ndarray:
    return values.sum(axis=axis, dtype=float, where=~np.isnan(values))


def _is_none(options: QtlOptions) -> bool:
    """Whether the offset is turned off."""
    return isinstance(options.offset, str) and options.offset.casefold() == "none"


def _with_covariates_sorted_out(options: QtlOptions) -> QtlOptions:
    """`covariates` may be the table's path. It then moves to `covariate_file`."""
    if options.covariate_file is not None or not options.covariates or options.covariates[1:]:
        return options
    (name,) = options.covariates
    is_column_of_cells = any(map(has_cells, options.expression)) and not Path(name).expanduser().is_file()
    return options if is_column_of_cells else replace(options, covariates=None, covariate_file=name)


def _read_expression(options: QtlOptions) -> Expression:
    if not options.expression:
        raise InputError("Give the expression: a phenotype BED, or cells as AnnData.")
    if not any(map(has_cells, options.expression)):
        if unused := [name for name in _FOR_CELLS if getattr(options, name) is not None] + ["min_cells"] * (
            options.min_cells > 1
        ):
            raise InputError(f"{unused[0]} is for cells, but the expression is a table of donors; leave it out.")
        expression = read_tables(tables_by_cell_type(options.expression), options.genes is not None)
        for own in expression.cell_types.values():
            _check_values(own, expression.genes["id"], options.family)
        return expression
    if len(options.expression) > 1:
        raise InputError("Give the cells as one input. Join several with anndata.concat.")
    if options.genes is None:
        raise InputError("Cells have no positions, so give the genes' start sites in genes, as a GTF.")
    names = [
        *(options.covariates or ()),
        *[options.offset] * (isinstance(options.offset, str) and not _is_none(options)),
    ]
    return read_cells(options.expression[0], options, names if options.covariate_file is None else [])


def _check_values(expression: Pseudobulk, genes: pd.Series, family: str) -> None:
    """Refuse normalised values as counts, and warn of counts as normalised values. Either may be missing."""
    values = expression.values
    if np.isinf(values).any():
        raise InputError("The expression has infinite values. If it is a logarithm of counts, add 1 before taking it.")
    runs = range(0, len(values), 1024)
    found = ((start, first_bad_entry(np.nan_to_num(values[start : start + 1024]))) for start in runs)
    start, bad = next((entry for entry in found if entry[1]), (0, None))
    if bad and family != "gaussian":
        row, column, value = bad
        gene = genes[expression.rows == start + row].iloc[0]
        raise InputError(
            f"The family {family!r} needs whole counts, but {gene!r} has {value:g} in donor "
            f"{expression.donors[column]!r}. Normalised values need the family gaussian; round estimated counts."
        )
    if not bad and family == "gaussian":
        warnings.warn(
            "The expression looks like raw counts, and the family gaussian does not allow for library size. Use "
            "negative_binomial, or normalise them.",
            stacklevel=2,
        )


def _placed_genes(expression: Expression, options: QtlOptions) -> pd.DataFrame:
    """Columns id, name, chromosome and position, which is NaN for a gene that the annotation lacks."""
    genes = expression.genes
    if options.genes is None:
        return genes
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sites = measured_sites(options.genes, genes["id"].to_numpy(object), genes["name"].to_numpy(object))
    if sites.empty:
        raise InputError(
            f"No gene of the expression ({_checks.some(genes['id'], 3)}) is in {input_name(options.genes)}. Give the "
            "annotation that the reads were counted with. A table of expression needs its genes in rows."
        )
    for warning in caught:
        warnings.warn(warning.message, stacklevel=2)
    sites = sites.drop_duplicates("gene").set_index("gene").reindex(genes.index)
    names = genes["name"].where(genes["name"] != genes["id"], sites["name"]).fillna(genes["id"])
    return genes.assign(name=names, chromosome=sites["chromosome"], position=sites["position"].astype(float))


def _library_sizes(expression: Pseudobulk, options: QtlOptions) -> np.ndarray:
    """Each donor's total count; or 1, where that is not the offset."""
    if options.family == "gaussian" or options.offset is not None:
        return np.ones(len(expression.donors))
    of_genes = _totals(expression.values, axis=1)
    share = of_genes.max() / max(of_genes.sum(), 1)
    if share * np.sqrt(len(expression.donors)) > _LARGEST_SHARE_BY_ROOT_N:
        warnings.warn(
            f"One gene has {share:.0%} of all the counts, so its QTL would move the library size, and show in its "
            "neighbours. Give all the genes, or as the offset a log size factor that no single gene moves.",
            stacklevel=2,
        )
    return _totals(expression.values, axis=0)


def _describe(name: str, model: _FittedDonors) -> str:
    """The summary's line, in the words of a QTL study."""
    use = describe_use(model.used).replace("samples used", "donors used")
    use = use.replace("without a phenotype row", "without expression").replace("missing the trait", "without counts")
    return f"{name + ': ' if name else ''}{use}; {model.donors.design.rank - 1} covariate columns."


def _warn_of_lost_donors(name: str, used: dict[str, int]) -> None:
    lost = {reason: used.get(reason, 0) for reason in ("not genotyped", "missing a covariate", "not in the GRM")}
    if used["used"] < _LEAST_USED * (used["used"] + sum(lost.values())):
        reasons = ", ".join(f"{count:,} are {reason}" for reason, count in lost.items() if count)
        where = f" in {name!r}" if name else ""
        warnings.warn(f"Only {used['used']:,} donors are used{where}: {reasons}. Compare their IDs.", stacklevel=2)
