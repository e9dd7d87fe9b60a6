"""One study's summary statistics, brought from its own layout to one set of columns."""

import math
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.io.tables.table import Table
from pyspacrt.meta import agreement
from pyspacrt.meta.layouts import ALLELES, ANY_OTHER, EFFECTS, find_columns
from pyspacrt.meta.rows import NO_LABEL, Reason, Rows, by_label, first_known
from pyspacrt.meta.tools import error_of_interval
from pyspacrt.screen.inputs.pair_types import DISCOVERY, NEGATIVE
from pyspacrt.tails.sides import normal_scores

UNNAMED_TRAIT = "trait"
_PAIR = ("response_id", "grna_target")
_P_VALUES = ("p_value", "neg_log_10_p_value")
_NUMBERED_BASES = {"1": "A", "2": "C", "3": "G", "4": "T"}
_OTHER_STRAND = str.maketrans("ACGT", "TGCA")
_PLACE_IN_ID = r"^([^:]+):(\d{1,12})(?:[:_].*)?$"
_UNTESTED = Reason("without a p-value")
_UNPLACED = Reason("without a position", "Give them a chromosome and a position, to have them combined.")


@dataclass
class Source:
    """A study as it was given."""

    name: str
    headings: list[str]
    first_rows: Table
    pieces: Callable[[], Iterator[Table]]
    identity: list[Any]
    """Files, or the table itself."""
    defaults: dict[str, Any] = field(default_factory=dict)
    """Values for what it lacks."""
    alternative: str | None = None
    """None if the study does not say."""
    folder: Path | None = None
    """That of a stored run."""


class Summary:
    def __init__(self, source: Source, number: int, given_columns: Mapping[str, str]) -> None:
        self.source, self.name, self.defaults = source, source.name, source.defaults
        if "max_p" in source.headings:
            raise InputError(
                f"{self.name} is truncated: it was run with max_p, and has only its smallest p-values. Combining "
                "those would give false hits. Run it without max_p; `variants` can limit that to the ones of interest."
            )
        self._columns = columns = find_columns(source.headings, given_columns, number, self.name)
        self.used_keys = columns.used
        self.of = "screens" if columns.by_role.keys() >= set(_PAIR) else "gwas"
        self.alternative = "two-sided"
        """Of a screen's p-values."""
        self.may_be_binary = self.defaults.get("is_binary", columns.may_be_binary)
        """Whether it says so, or does not say otherwise."""
        self.dropped = Counter[Reason]()
        """Once it has been read."""
        self.disagreements = agreement.Disagreements()
        self._is_ours = columns.layout.name == "pyspacrt"
        first = self._first_rows()
        self._require_columns(first)
        alleles = {allele for role in ALLELES for allele in first.labels(role)}
        self.has_numbered_bases = alleles <= _NUMBERED_BASES.keys() and not alleles <= {"1", "2"}
        self.has_positions = self.of == "screens" or ("chromosome" in first and "base_pair_location" in first)
        if self.of == "gwas" and self.has_positions and "id" in first and len(first):
            self.has_positions = not np.isnan(first.numbers("base_pair_location")).all()
        try:
            first.numbers("info")
        except InputError:  # An INFO that holds text is a VCF's, and no imputation quality.
            columns.by_role.pop("info", None)
        self._has_places_in_ids = not self.has_positions and bool(first.matching("id", _PLACE_IN_ID).all())
        self.has_positions |= self._has_places_in_ids
        self.has_effects = any(role in first for role in EFFECTS)
        self.has_logarithms = "neg_log_10_p_value" in first
        """Of its p-values, which then need no floor."""

    def _first_rows(self) -> Rows:
        with np.errstate(all="ignore"):
            if (first := next(self._prepared(self.source.first_rows, Counter()), None)) is None:
                raise InputError(f"{self.name} has no column for any trait.")
        return first

    def _prepared(self, piece: Table, dropped: Counter[Reason]) -> Iterator[Rows]:
        rows = Rows(piece, self._columns.by_role, dropped)
        if heading := self._columns.by_role.get("effect_allele"):  # Files that were joined by cat.
            rows.drop(rows.labels("effect_allele") == heading, Reason("that repeat the header"))
        rows.drop(rows.labels("status") == "degenerate", Reason("without variance"))
        return self._columns.layout.prepare(rows)

    def _require_columns(self, rows: Rows) -> None:
        """Each need has some ways to meet it, and each way some roles."""
        p_value = [[role] for role in _P_VALUES]
        needs = [[[role]] for role in ("n_trt", "z")] + [p_value]
        if self.of == "gwas":
            by_z_scores = [["z", "n"]] if "standard_error" not in rows else []
            needs = [
                [["chromosome", "base_pair_location"], ["id"]],
                *([[role]] for role in ALLELES),
                [*([role] for role in EFFECTS), *by_z_scores],
                [["standard_error"], *p_value, ["ci_lower", "ci_upper"], ["z"]],
            ]
        for ways in needs:
            if not any(all(role in rows for role in way) for way in ways):
                role = next(role for role in ways[0] if role not in rows)
                raise InputError(
                    f"{self.name} has no column {role!r}; it has {_checks.some(self.source.headings, 20)}. "
                    f"If one of those is it, name it in columns, as in {role}=NAME."
                )

    def reading(self) -> str:
        """How it was read, for the run's summary."""
        layout, by_role = self._columns.layout, self._columns.by_role
        if layout is not ANY_OTHER:
            return f"read as {layout.name}"
        roles = *ALLELES, *EFFECTS, "standard_error", *_P_VALUES
        return f"of no known layout, with {', '.join(f'{role}={by_role[role]}' for role in roles if role in by_role)}"

    def tested(self, traits: tuple[str, ...] | None = None) -> Iterator[pd.DataFrame]:
        """The rows that have a test of one of these traits, with `log_p` and all that a meta-analysis may use."""
        for piece in self.source.pieces():
            with np.errstate(all="ignore"):
                frames = [
                    self._pairs(rows) if self.of == "screens" else self._variants(rows, traits)
                    for rows in self._prepared(piece, self.dropped)
                ]
            yield from (frame for frame in frames if len(frame))

    def _pairs(self, rows: Rows) -> pd.DataFrame:
        rows.set(log_p=rows.log_p_values())
        rows.drop(np.isnan(rows.numbers("log_p") + rows.numbers("z")), _UNTESTED)
        numbers = {role: rows.numbers(role) for role in ("n_trt", "z", "fold_change", "se_fold_change", "log_p")}
        correlations = rows.numbers("replicate_correlation")
        if "replicate_correlation" not in rows and "cell_p_value" in rows:
            # The two p-values' scores show what share of the variance is guide noise. All of it may be shared.
            by_cells = np.log(np.maximum(rows.numbers("cell_p_value"), 1e-300))
            kept = normal_scores(numbers["log_p"], self.alternative) / normal_scores(by_cells, self.alternative)
            correlations = 1 - kept**2
        numbers["replicate_correlation"] = np.nan_to_num(correlations).clip(0, 1)
        # In a table without types, a tested pair that has no q-value is that of a control guide.
        is_control = np.isnan(rows.numbers("q_value")) & ("q_value" in rows) & ("pair_type" not in rows)
        labels = {role: rows.labels(role) for role in _PAIR}
        labels["pair_type"] = np.where(is_control, NEGATIVE, rows.labels("pair_type", DISCOVERY))
        return _frame(labels, numbers)

    def _variants(self, rows: Rows, traits: tuple[str, ...] | None) -> pd.DataFrame:
        rows.set(trait=rows.labels("trait", self.defaults.get("trait", UNNAMED_TRAIT)))
        if traits:
            is_wanted = by_label(rows.labels("trait"), {*traits, UNNAMED_TRAIT}.__contains__, bool)
            rows.drop(~is_wanted, Reason("of other traits"))
        rows.drop(rows.matching("effect_allele", r"\.|NA"), Reason("without an effect allele"))
        self._set_tests(rows)
        self._set_places(rows)
        frequency = rows.numbers("effect_allele_frequency")
        n = self._sample_sizes(rows)
        numbers = {role: rows.numbers(role) for role in ("beta", "standard_error", "statistic", "z", "info", "log_p")}
        numbers |= {"effect_allele_frequency": frequency, "n": n}
        # On X, where males have one copy, only a count of the minor allele shows how many alleles there are.
        alleles = rows.numbers("minor_allele_count") / np.minimum(frequency, 1 - frequency)
        numbers["alleles"] = np.where((0.99 * n <= alleles) & (alleles < 1.99 * n), alleles, 2 * n)
        numbers["n_cases"] = first_known(rows.numbers("n_cases"), n * self.defaults.get("case_share", math.nan))
        numbers["base_pair_location"] = rows.numbers("base_pair_location").astype(np.int64)
        labels = {"chromosome": rows.labels("chromosome", "0"), "id": rows.labels("id"), "trait": rows.labels("trait")}
        return _frame(labels | self._alleles(rows), numbers)

    def _sample_sizes(self, rows: Rows) -> np.ndarray:
        from_groups = rows.numbers("n_cases") + rows.numbers("n_controls")
        sizes = first_known(rows.numbers("n", self.defaults.get("n", math.nan)), from_groups)
        return np.where(sizes > 0, sizes, np.nan)

    def _set_tests(self, rows: Rows) -> None:
        """Set beta, standard_error, z and log_p, and drop the rows that have no test."""
        frequency = rows.numbers("effect_allele_frequency")
        if np.any((frequency < 0) | (frequency > 1)):
            raise InputError(
                f"{self.name} has allele frequencies outside 0 to 1. If they are percentages, divide them."
            )
        z = first_known(rows.numbers("z"), rows.numbers("statistic") / np.sqrt(rows.numbers("score_variance")))
        log_p = rows.log_p_values()
        if self.has_effects:
            beta, error = self._effects(rows, log_p)
            if not self._is_ours:  # Near 0, our own score and effect may differ in sign.
                self.disagreements.add(beta / error, z, log_p, rows.labels("id"))
                z = np.where(beta != 0, np.copysign(z, beta), z)
        else:  # In standard deviations of the trait.
            error = (self._sample_sizes(rows) * first_known(2 * frequency * (1 - frequency), 0.5)) ** -0.5
            beta = z * error
        # A p-value that was written as 0, or not at all, is still in the estimate and its error.
        is_lost = (log_p == -np.inf) | (not any(role in rows for role in _P_VALUES))
        wald = first_known(beta / np.where(error > 0, error, np.nan), z)[is_lost]
        log_p[is_lost] = first_known(math.log(2) + special.log_ndtr(-np.abs(wald)), log_p[is_lost])
        if self.has_effects:
            error = np.where(is_lost, error, agreement.unrounded_errors(beta, error, log_p))
        rows.set(beta=beta, standard_error=error, z=z, log_p=log_p)
        rows.drop(np.isnan(log_p), _UNTESTED)
        cure = "These may be its strongest hits. Give it a column of standard errors, or of -log10 p."
        rows.drop(rows.numbers("log_p") == -np.inf, Reason("with a p-value of 0 and no standard error", cure))
        cure = "" if self._columns.layout.is_from_one_tool else "Without one, a p-value has no direction."
        rows.drop(np.isnan(rows.numbers("beta")), Reason("without an effect", cure))

    def _effects(self, rows: Rows, log_p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's effect and its standard error, on the scale of a slope. An interval is on its effect's scale."""
        slopes, ratios = rows.numbers("beta"), first_known(rows.numbers("odds_ratio"), rows.numbers("hazard_ratio"))
        if np.any(ratios < 0):
            heading = self._columns.by_role.get("odds_ratio") or self._columns.by_role["hazard_ratio"]
            raise InputError(
                f"{self.name} has negative ratios in {heading!r}. If they are logarithms, say so in columns, as in "
                f"beta={heading}."
            )
        lower, upper = rows.numbers("ci_lower"), rows.numbers("ci_upper")
        is_around_ratio = (lower > 0) & (lower <= ratios) & (ratios <= upper)
        is_around_slope = (lower <= slopes) & (slopes <= upper)
        widths = error_of_interval(np.log(lower), np.log(upper)), error_of_interval(lower, upper)
        written = np.where(rows.numbers("standard_error") < 0, np.nan, rows.numbers("standard_error"))
        error = first_known(written, np.select([is_around_ratio, is_around_slope], widths, np.nan))
        # Anyone may have edited a tool's table, or have borrowed its headings.
        as_ratios = first_known(written, np.where(is_around_slope, widths[0], np.nan))
        if not self._is_ours and agreement.are_ratios(slopes, as_ratios, log_p):
            self._doubt_the_scale()
        effects = first_known(slopes, np.log(ratios))
        return np.where(np.isinf(effects), np.nan, effects), error

    def _doubt_the_scale(self) -> None:
        if (heading := self._columns.by_role.get("beta")) is None:
            raise InputError(f"The effects in {self.name} seem to be odds ratios. Its format needs their logarithms.")
        doubt = f"In {self.name}, {heading!r} seems to hold odds ratios: its null value is 1, and not 0."
        if not any(key.rpartition(":")[2] == "beta" for key in self.used_keys):
            raise InputError(
                f"{doubt} Say so in columns, as in odds_ratio={heading}, or hazard_ratio={heading}. If they are "
                f"slopes after all, say beta={heading}."
            )
        warnings.warn(f"{doubt} They were taken for slopes, as columns says.", stacklevel=2)

    def _set_places(self, rows: Rows) -> None:
        rows.set(id=np.where(rows.labels("id") == "NA", NO_LABEL, rows.labels("id")))
        if self._has_places_in_ids:
            places = pd.Series(rows.labels("id"), dtype=object).str.extract(_PLACE_IN_ID)
            rows.set(chromosome=places[0].fillna("").to_numpy(object), base_pair_location=places[1].to_numpy(float))
        elif not self.has_positions:
            rows.set(chromosome=np.full(len(rows), "0", dtype=object), base_pair_location=np.zeros(len(rows)))
            rows.drop(rows.labels("id") == NO_LABEL, Reason("without an ID or a position", "Nothing can match them."))
        positions = rows.numbers("base_pair_location") + 1 - self.defaults.get("first_position", 1)
        is_unplaced = rows.matching("chromosome", r"\.|NA")
        rows.set(base_pair_location=np.where(is_unplaced, np.nan, positions))
        rows.drop(~(np.abs(rows.numbers("base_pair_location")) < 1e12), _UNPLACED)

    def _alleles(self, rows: Rows) -> dict[str, np.ndarray]:
        spell = _numbered_base if self.has_numbered_bases else str.upper
        alleles = {role: by_label(rows.labels(role), spell) for role in ALLELES}
        if (is_reverse := rows.labels("strand") == "-").any():
            for labels in alleles.values():
                labels[is_reverse] = [allele.translate(_OTHER_STRAND)[::-1] for allele in labels[is_reverse]]
        return alleles

    def masks(self) -> dict[str, frozenset[str]]:
        """The annotations in each of REGENIE's masks, from the line above its header."""
        lines = (line for line in self.source.first_rows.preamble if line.startswith("##MASKS"))
        found = re.findall(r'([^<;="]+)="([^"]*)"', next(lines, ""))
        return {name: frozenset(annotations.split(",")) for name, annotations in found}


def _numbered_base(allele: str) -> str:
    return _NUMBERED_BASES.get(allele, allele.upper())


def _frame(labels: dict[str, np.ndarray], numbers: dict[str, np.ndarray]) -> pd.DataFrame:
    return pd.DataFrame(
        {role: pd.Series(values, dtype=object) for role, values in labels.items()} | numbers, copy=False
    )
