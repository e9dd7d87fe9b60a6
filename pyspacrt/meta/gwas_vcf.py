"""The layout GWAS-VCF, versions 1.0 to 1.2 (Lyon et al. 2021), which keeps summary statistics in a VCF.

Each sample column is a trait, and ALT is the effect allele. A cell holds the numbers that the row's FORMAT names, as
0.1:0.02 does for ES:SE. `by_trait` is the layout's step in `layouts`, as the functions of `tools` are for the others.
"""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from pyspacrt._checks import InputError
from pyspacrt.io.tables.frames import FrameTable
from pyspacrt.meta.rows import NO_LABEL, Reason, Rows, first_known
from pyspacrt.meta.tools import UNSPLIT_SITE

_ROLE_OF_KEY = {
    "ES": "beta",
    "SE": "standard_error",
    "LP": "neg_log_10_p_value",
    "AF": "effect_allele_frequency",
    "SS": "n",
    "NS": "n",
    "NC": "n_cases",
}
"""The keys of FORMAT that are read."""
_TOTAL = r",Total(\w+)=\"?(\d{1,12}(?:\.\d+)?(?:e\+?\d\d?)?)\b"
"""A count in a header line, such as ,TotalCases=1.2e+04."""


def by_trait(rows: Rows) -> Iterator[Rows]:
    """Yield the usable rows once for each trait, with that trait's numbers."""
    piece = rows.piece
    if len(rows) and not rows.matching("format", "(.*:)?ES(:.*)?").any():
        raise InputError(f"{piece.path} is a VCF without the field ES, so it holds no results. Run a GWAS on it first.")
    rows.drop(~rows.matching("filter", r"PASS|\."), Reason("that fail the file's own FILTER"))
    unsplit = UNSPLIT_SITE._replace(cure="Split them with bcftools norm -m-.")
    rows.drop(rows.matching("effect_allele", ".*,.*"), unsplit)
    _fill_in_ids(rows)

    first_trait = piece.columns.index(piece.column("FORMAT")) + 1
    for trait in piece.columns[first_trait:]:
        of_trait = rows.reading(sample=trait)
        numbers = _sample_numbers(of_trait)
        # A row that lacks its counts takes the trait's number of samples, and its share of cases.
        total_samples, total_cases = _totals(piece.preamble, trait)
        numbers["n"] = first_known(numbers["n"], total_samples)
        cases = first_known(numbers["n_cases"], numbers["n"] * total_cases / total_samples)
        # A quantitative trait may have NC = 0.
        numbers["n_cases"] = np.where(cases > 0, cases, np.nan)
        of_trait.set(**numbers, trait=np.full(len(rows), trait, dtype=object))
        yield of_trait


def _fill_in_ids(rows: Rows) -> None:
    """Give a row without an ID the RSID in its INFO, if there is one."""
    details = pd.Series(rows.labels("details"), dtype=object)
    rs_ids = details.str.extract("(?:^|;)RSID=([^;]+)", expand=False).fillna(NO_LABEL)
    ids = rows.labels("id")
    rows.set(id=np.where(ids == NO_LABEL, rs_ids.to_numpy(object), ids))


def _sample_numbers(rows: Rows) -> dict[str, np.ndarray]:
    """The numbers in one trait's column, by role, with NaN for a key that a row lacks.

    Rows may differ in their FORMAT, so those with the same one are parsed together. A cell may omit its last fields.
    """
    numbers = {role: np.full(len(rows), np.nan) for role in _ROLE_OF_KEY.values()}
    formats = rows.labels("format")
    cells = rows.labels("sample")
    for form in pd.unique(formats):
        keys = form.split(":")
        chosen = np.flatnonzero(formats == form)
        lines = rows.piece.lines[chosen]
        fields = pd.DataFrame([cell.split(":") for cell in cells[chosen]], dtype=object)
        if fields.shape[1] > len(keys):
            has_surplus = fields[len(keys)].notna()
            line = lines[has_surplus.argmax()]
            raise InputError(f"{rows.piece.path}, line {line} has more values than its FORMAT names; it is damaged.")

        texts = {}
        for place, key in enumerate(keys):
            if key in _ROLE_OF_KEY and place in fields:
                texts[key] = fields[place]
        # A table parses them, so that a bad number is reported with its line.
        table = FrameTable(pd.DataFrame(texts, fields.index), str(rows.piece.path), lines)
        for key in texts:
            numbers[_ROLE_OF_KEY[key]][chosen] = table.numbers(key)
    return numbers


def _totals(preamble: Sequence[str], trait: str) -> tuple[float, float]:
    """The numbers of samples and of cases in the trait's header line. NaN where it has none.

    Without TotalSamples, the samples are TotalCases plus TotalControls.
    """
    starts = (f"##SAMPLE=<ID={trait},", f"##trait=<ID={trait},")
    line = next((line for line in preamble if line.startswith(starts)), "")
    totals = {key: float(value) for key, value in re.findall(_TOTAL, line)}
    of_groups = totals.get("Cases", 0) + totals.get("Controls", 0)
    n_samples = totals.get("Samples") or of_groups or np.nan
    return n_samples, totals.get("Cases", np.nan)


def genome_build(preamble: Sequence[str]) -> str | None:
    """The first assembly, such as GRCh37, that a ##contig line names."""
    for line in preamble:
        if not line.startswith("##contig"):
            continue
        if assembly := re.search(r"assembly=[^,>]*(GRCh3\d)", line):
            return assembly[1]
    return None
