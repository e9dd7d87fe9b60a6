"""GWAS-VCF, versions 1.0 to 1.2 (Lyon et al. 2021): each sample column is a trait, and ALT is the effect allele."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from pyspacrt._checks import InputError
from pyspacrt.io.tables.frames import FrameTable
from pyspacrt.meta.rows import NO_LABEL, Reason, Rows, first_known
from pyspacrt.meta.tools import UNSPLIT_SITE

_KEYS = {"ES": "beta", "SE": "standard_error", "LP": "neg_log_10_p_value", "AF": "effect_allele_frequency"}
_KEYS |= {"SS": "n", "NS": "n", "NC": "n_cases"}


def by_trait(rows: Rows) -> Iterator[Rows]:
    piece = rows.piece
    if len(rows) and not rows.matching("format", "(.*:)?ES(:.*)?").any():
        raise InputError(f"{piece.path} is a VCF without the field ES, so it holds no results. Run a GWAS on it first.")
    rows.drop(~rows.matching("filter", r"PASS|\."), Reason("that fail the file's own FILTER"))
    rows.drop(rows.matching("effect_allele", ".*,.*"), UNSPLIT_SITE._replace(cure="Split them with bcftools norm -m-."))
    in_info = pd.Series(rows.labels("details"), dtype=object).str.extract("(?:^|;)RSID=([^;]+)", expand=False)
    ids = rows.labels("id")
    rows.set(id=np.where(ids == NO_LABEL, in_info.fillna(NO_LABEL).to_numpy(object), ids))
    for trait in piece.columns[piece.columns.index(piece.column("FORMAT")) + 1 :]:
        of_trait = rows.reading(sample=trait)
        numbers = _sample_numbers(of_trait)
        n, cases = _totals(piece.preamble, trait)
        numbers["n"] = first_known(numbers["n"], n)
        # A quantitative trait may have NC = 0.
        cases_here = first_known(numbers["n_cases"], numbers["n"] * cases / n)
        numbers["n_cases"] = np.where(cases_here > 0, cases_here, np.nan)
        of_trait.set(**numbers, trait=np.full(len(rows), trait, dtype=object))
        yield of_trait


def _sample_numbers(rows: Rows) -> dict[str, np.ndarray]:
    """By role. Rows may differ in their FORMAT, and may leave out its last fields."""
    numbers = {role: np.full(len(rows), np.nan) for role in _KEYS.values()}
    formats, cells = rows.labels("format"), rows.labels("sample")
    for form in pd.unique(formats):
        chosen, keys = np.flatnonzero(formats == form), form.split(":")
        fields = pd.DataFrame([cell.split(":") for cell in cells[chosen]], dtype=object)
        if fields.shape[1] > len(keys):
            line = rows.piece.lines[chosen][fields[len(keys)].notna().argmax()]
            raise InputError(f"{rows.piece.path}, line {line} has more values than its FORMAT names; it is damaged.")
        given = {key: fields[place] for place, key in enumerate(keys) if key in _KEYS and place in fields}
        table = FrameTable(pd.DataFrame(given, fields.index), str(rows.piece.path), rows.piece.lines[chosen])
        for key in given:
            numbers[_KEYS[key]][chosen] = table.numbers(key)
    return numbers


def _totals(preamble: Sequence[str], trait: str) -> tuple[float, float]:
    """The numbers of samples and of cases in the trait's header line. NaN where it has none."""
    starts = tuple(f"##{kind}=<ID={trait}," for kind in ("SAMPLE", "trait"))
    line = next((line for line in preamble if line.startswith(starts)), "")
    found = re.findall(r",Total(\w+)=\"?(\d{1,12}(?:\.\d+)?(?:e\+?\d\d?)?)\b", line)
    totals = {key: float(value) for key, value in found}
    n = totals.get("Samples") or totals.get("Cases", 0) + totals.get("Controls", 0)
    return n or np.nan, totals.get("Cases", np.nan)


def genome_build(preamble: Sequence[str]) -> str | None:
    builds = (re.search(r"assembly=[^,>]*(GRCh3\d)", line) for line in preamble if line.startswith("##contig"))
    return next((found[1] for found in builds if found), None)
