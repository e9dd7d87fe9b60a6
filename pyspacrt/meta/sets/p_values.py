"""Fisher's (1925) combination of each gene's p-values, for studies that give no scores.

With K independent studies, -2 sum log p is chi-squared on 2 K degrees of freedom. That holds for any set test, but it
does not know whether the effects agree in direction, nor which study is the larger, so with many studies it has less
power than adding scores. A study with several p-values for a gene gives its own overall one, or else their Cauchy
combination.
"""

import math
import operator
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.io.tables.table import Table
from pyspacrt.meta.inputs import common_trait, require_distinct
from pyspacrt.meta.layouts import find_columns
from pyspacrt.meta.summary import UNNAMED_TRAIT, Source
from pyspacrt.options.meta import MetaOptions
from pyspacrt.scan.job import Job
from pyspacrt.sets.combine import cauchy
from pyspacrt.tails.sides import chi_square_log_tails

_HEADINGS = {
    "set": ("set", "region", "gene", "gene_id", "gene_name", "gene_symbol", "symbol", "set_id", "setid"),
    "neg_log_10_p_value": ("set_neg_log_10_p_value", "neg_log_10_p_value", "log10p"),
    "p_value": ("p_value", "pvalue", "pval", "p", "p_val"),
    "n": ("n", "n_samples", "sample_size"),
    "trait": ("trait", "phenotype", "pheno"),
}
"""Each role's headings, in order of preference."""
KNOWN_HEADINGS = frozenset().union(*_HEADINGS.values())
_LEAST_P_VALUE = 5e-324
_LOG_TEN = math.log(10)


def is_by_gene(source: Source, number: int, given: Mapping[str, str]) -> bool:
    """Whether the study has genes for rows, and no variants or pairs. `given` is the option `columns`."""
    if any(key in ("set", f"{number}:set") for key in given):
        return True
    by_role = find_columns(source.headings, given, number, source.name).by_role
    has_other_rows = "effect_allele" in by_role or "grna_target" in by_role
    return not has_other_rows and source.first_rows.find(*_HEADINGS["set"]) is not None


class GenePValues:
    """The studies of a meta-analysis of p-values. Only their first rows are read until `job` is called."""

    of = "sets"
    held_bytes = 0

    def __init__(self, sources: list[Source], options: MetaOptions) -> None:
        require_distinct(sources)
        for key, heading in (options.columns or {}).items():
            if key.rpartition(":")[2] not in _HEADINGS:
                raise InputError(f"For tables of genes, columns has no role {key!r}; it has {_checks.some(_HEADINGS)}.")
            is_named = [
                key.rpartition(":")[2] in _given_headings({key: heading}, source, number)
                for number, source in enumerate(sources, 1)
            ]
            if not any(is_named):
                raise InputError(f"columns has {key}={heading}, but no such study has that column.")
        self._sources = sources
        self._options = options
        self.names = [source.name for source in sources]
        self.identity = [part for source in sources for part in source.identity]
        self.notes: list[str] = []

    def job(self, threads: int) -> Job:
        """Read the studies, and fill in `notes`. The job has one block."""
        by_study = [self._read(source, number) for number, source in enumerate(self._sources, 1)]
        one_name = common_trait([list(pd.unique(genes["trait"])) for genes in by_study])
        genes = pd.concat(by_study, keys=range(len(by_study)))
        if one_name:
            genes["trait"] = one_name
        is_shared = genes.duplicated(["set", "trait"], keep=False)
        for number, (name, own) in enumerate(zip(self.names, by_study, strict=True)):
            if not is_shared[number].any():
                raise InputError(
                    f"No gene of {name} is in another study. Its genes are named like {_checks.some(own['set'], 3)}; "
                    "give all the studies the same kind of name."
                )
        warnings.warn(
            "Only the genes' p-values are combined, by Fisher's method. That is the lesser method: with many studies "
            "it has less power than adding scores, which needs each one's folder from `pyspacrt sets --save-scores`.",
            stacklevel=2,
        )
        return Job(operator.call, _fisher, 1, lambda _: genes, threads)

    def _read(self, source: Source, number: int) -> pd.DataFrame:
        """A row for each of the study's genes and traits, with its log p-value and its number of samples."""
        own = _given_headings(self._options.columns or {}, source, number)
        pieces = [_rows(piece, own) for piece in source.pieces()]
        rows = pd.concat(pieces or [_rows(source.first_rows, own)], ignore_index=True)
        if wanted := self._options.trait:
            rows = rows[rows["trait"].isin([*wanted, UNNAMED_TRAIT])]
        tested = rows[rows["log_p"].notna() & (rows["set"] != "")]
        if tested.empty:
            raise InputError(f"{source.name} has no p-value of a gene{' for those traits' * bool(wanted)}.")

        # A tool's own p-value for the gene has already combined its masks and tests.
        has_overall = tested.groupby(["set", "trait"])["is_overall"].transform("any")
        by_gene = tested[tested["is_overall"] | ~has_overall].groupby(["set", "trait"], sort=False)
        genes = by_gene.agg(log_p=("log_p", _overall), n=("n", "max")).reset_index()
        n_left_out = len(rows) - len(tested)
        left_out = f"; left out: {n_left_out:,} without a gene or a p-value" if n_left_out else ""
        self.notes.append(f"{source.name}: {len(genes):,} p-values of genes, from {len(tested):,} rows{left_out}.")
        return genes


def _given_headings(columns: Mapping[str, str], source: Source, number: int) -> dict[str, str]:
    """The user's headings for this study, by role. One for all studies counts only where the study has it."""
    for_all, for_this = {}, {}
    for key, heading in columns.items():
        study, _, role = key.rpartition(":")
        if study == str(number):
            for_this[role] = heading
        elif not study and source.first_rows.find(heading):
            for_all[role] = heading
    return for_all | for_this


def _rows(table: Table, given: Mapping[str, str]) -> pd.DataFrame:
    """A piece of a study. `given` has the user's heading for some roles. `is_overall` marks a gene's overall test."""
    heading: dict[str, Any] = {role: table.find(*names) for role, names in _HEADINGS.items() if role not in given}
    heading |= {role: table.column(name) for role, name in given.items()}
    is_overall = np.zeros(len(table), dtype=bool)
    if heading["set"] is None and table.find("ALLELE0") and table.find("TEST"):
        genes, is_overall = _of_regenie(table)
    else:
        genes = table.labels(heading["set"] or table.column(*_HEADINGS["set"]))
    if group := table.find("Group"):  # SAIGE-GENE+
        is_overall = table.labels(group) == "Cauchy"

    if heading["neg_log_10_p_value"] and "p_value" not in given:
        log_p = -_LOG_TEN * table.numbers(heading["neg_log_10_p_value"])
    else:
        p_values = table.numbers(heading["p_value"] or table.column(*_HEADINGS["p_value"]))
        log_p = np.log(np.where(p_values < 0, np.inf, np.maximum(p_values, _LEAST_P_VALUE)))
    if (log_p > 1e-9).any():
        raise InputError(f"{table.path} has a p-value outside 0 to 1, on line {table.lines[np.argmax(log_p > 1e-9)]}.")
    return pd.DataFrame(
        {
            "set": genes,
            "trait": table.labels(heading["trait"]) if heading["trait"] else UNNAMED_TRAIT,
            "log_p": log_p.clip(max=0),
            "n": table.numbers(heading["n"]) if heading["n"] else np.nan,
            "is_overall": is_overall,
        }
    )


def _of_regenie(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Each row's gene, and whether it is GENE_P. A mask's ID is GENE.MASK.CUTOFF, and its ALLELE1 is MASK.CUTOFF.

    A joint test has the gene for its ID, and no alleles. A single variant has no gene.
    """
    ids, others, masks, tests = (table.labels(table.column(name)) for name in ("ID", "ALLELE0", "ALLELE1", "TEST"))
    genes = []
    for name, other, mask in zip(ids, others, masks, strict=True):
        genes.append(name.removesuffix(f".{mask}") if other in ("ref", "NA", "") else "")
    return np.array(genes, dtype=object), tests == "GENE_P"


def _overall(log_pvalues: pd.Series) -> float:
    values = log_pvalues.to_numpy()
    return values[0] if np.ptp(values) == 0 else cauchy(values, np.ones(values.size))


def _fisher(genes: pd.DataFrame) -> pd.DataFrame:
    """`genes` has a row for each gene and trait in each study."""
    by_gene = genes.groupby(["set", "trait"], sort=False)
    n_studies = by_gene.size()
    log_pvalues = chi_square_log_tails(-2 * by_gene["log_p"].sum().to_numpy(), 2.0 * n_studies.to_numpy())
    p_values = {"p_value": np.exp(log_pvalues), "neg_log_10_p_value": 0.0 - log_pvalues / _LOG_TEN}
    return n_studies.index.to_frame(index=False).assign(
        test="fisher",
        **p_values,
        n=by_gene["n"].sum().where(by_gene["n"].count() == n_studies).to_numpy(),
        tail="chi_squares",
        status="ok",
        n_studies=n_studies.to_numpy(),
        **{f"set_{name}": values for name, values in p_values.items()},
    )
