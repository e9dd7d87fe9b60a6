"""One study's summary statistics, brought from its layout to one set of columns.

`layouts` says which column has which role. A `Summary` checks that the study has enough of them, derives what it lacks,
and yields the rows that hold a test. For a GWAS the derivations are

    beta = log(odds or hazard ratio)
    error = (upper - lower) / (2 x 1.96),    from a 95% interval on the scale of beta
    p = 2 Phi(-|beta / error|),              where p was written as 0, or not at all
    error = 1 / sqrt(2 n f (1 - f)),  beta = z error,    where a study has only z-scores, for the allele frequency f
"""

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
"""An ID such as 1:100 or 1:100:A:G."""
_MISSING = r"\.|NA"
_POSITION_LIMIT = 1e12
"""A position must be smaller, so that it fits in the bits that `spool` has for it."""
_ALLELE_COUNT_SLACK = 0.01
"""The allowance for rounding in the number of alleles a sample. A number within this of one is believed, and a number
within this of two is two."""
_USUAL_GENOTYPE_VARIANCE = 0.5
"""2 f (1 - f) at f = 1/2. It stands in where the frequency is not known."""
_UNTESTED = Reason("without a p-value")
_UNPLACED = Reason("without a position", "Give them a chromosome and a position, to have them combined.")


@dataclass
class Source:
    """A study as it was given."""

    name: str
    headings: list[str]
    first_rows: Table
    pieces: Callable[[], Iterator[Table]]
    """Yields all the rows, a piece at a time."""
    identity: list[Any]
    """What tells it from other studies: its files, or the table itself."""
    defaults: dict[str, Any] = field(default_factory=dict)
    """What is known of the whole study: any of n, case_share, trait, build, is_binary and first_position."""
    alternative: str | None = None
    """None if the study does not say."""
    folder: Path | None = None
    """That of a stored run."""


class Summary:
    """The reader of one study.

    `number` counts from 1, and `given_columns` is the user's mapping of roles to headings. Only the first rows are read
    until `tested` is called.
    """

    def __init__(self, source: Source, number: int, given_columns: Mapping[str, str]) -> None:
        self.source = source
        self.name = source.name
        self.defaults = source.defaults
        if "max_p" in source.headings:
            raise InputError(
                f"{self.name} is truncated: it was run with max_p, and has only its smallest p-values. Combining "
                "those would give false hits. Run it without max_p; `variants` can limit that to the ones of interest."
            )
        columns = self._columns = find_columns(source.headings, given_columns, number, self.name)
        self.used_keys = columns.used
        """The keys of `given_columns` that applied."""
        self.of = "screens" if all(role in columns.by_role for role in _PAIR) else "gwas"
        self.alternative = "two-sided"
        """Of a screen's p-values."""
        self.may_be_binary = self.defaults.get("is_binary", columns.may_be_binary)
        """Whether it says that its trait is binary, or does not say otherwise."""
        self.dropped = Counter[Reason]()
        """The number of rows that were left out for each reason, once it has been read."""
        self.disagreements = agreement.Disagreements()
        self._is_ours = columns.layout.name == "pyspacrt"
        self._inspect(self._first_rows())

    def _inspect(self, first: Rows) -> None:
        """Find out from the `first` rows what the study has, and how it spells it."""
        self._require_columns(first)
        alleles = {allele for role in ALLELES for allele in first.labels(role)}
        self.has_numbered_bases = alleles <= _NUMBERED_BASES.keys() and not alleles <= {"1", "2"}
        """Whether 1 to 4 stand for the bases. If only 1 and 2 occur, they are not read so."""

        has_position_columns = self.of == "screens" or self._has_position_columns(first)
        try:
            first.numbers("info")
        except InputError:  # An INFO that holds text is a VCF's, and no imputation quality.
            self._columns.by_role.pop("info", None)
        self._has_places_in_ids = not has_position_columns and bool(first.matching("id", _PLACE_IN_ID).all())
        self.has_positions = has_position_columns or self._has_places_in_ids
        """If not, its variants can be matched only by ID."""
        self.has_effects = any(role in first for role in EFFECTS)
        """If not, it has only z-scores."""
        self.has_logarithms = "neg_log_10_p_value" in first
        """Of its p-values, which then need no floor."""

    @staticmethod
    def _has_position_columns(first: Rows) -> bool:
        """Whether it has chromosomes and positions. A column without any position does not count, if there are IDs."""
        if "chromosome" not in first or "base_pair_location" not in first:
            return False
        if "id" in first and len(first):
            return not np.isnan(first.numbers("base_pair_location")).all()
        return True

    def _first_rows(self) -> Rows:
        """The first rows, for the first trait. Those that are dropped here are not counted, as they are read again."""
        with np.errstate(all="ignore"):
            first = next(self._prepared(self.source.first_rows, Counter()), None)
        if first is None:
            raise InputError(f"{self.name} has no column for any trait.")
        return first

    def _prepared(self, piece: Table, dropped: Counter[Reason]) -> Iterator[Rows]:
        """The rows of a piece that its layout takes as tests, once for each trait. `dropped` counts the others."""
        rows = Rows(piece, self._columns.by_role, dropped)
        if heading := self._columns.by_role.get("effect_allele"):  # Files that were joined by cat.
            rows.drop(rows.labels("effect_allele") == heading, Reason("that repeat the header"))
        rows.drop(rows.labels("status") == "degenerate", Reason("without variance"))
        return self._columns.layout.prepare(rows)

    def _require_columns(self, rows: Rows) -> None:
        """Refuse a study that lacks something which its rows need.

        A screen needs its treated cells, z and a p-value. A GWAS needs a place or an ID, both alleles, an effect, and
        some measure of that effect's precision. Without standard errors, z and n may stand for the effect.
        """

        def require_one_of(*alternatives: list[str]) -> None:
            """Each alternative is a list of roles that are enough together. The message names one of the first."""
            for roles in alternatives:
                if all(role in rows for role in roles):
                    return
            role = next(role for role in alternatives[0] if role not in rows)
            raise InputError(
                f"{self.name} has no column {role!r}; it has {_checks.some(self.source.headings, 20)}. "
                f"If one of those is it, name it in columns, as in {role}=NAME."
            )

        p_values = [[role] for role in _P_VALUES]
        if self.of == "screens":
            require_one_of(["n_trt"])
            require_one_of(["z"])
            require_one_of(*p_values)
            if "best_guide" in rows:
                raise InputError(
                    f"{self.name} was run with --combine-guides best. Its p-values may be one guide's, while z and the "
                    "fold changes are of all guides, so they cannot be combined. Run the screens with --combine-guides "
                    "union, or with --by guide to combine each guide across screens."
                )
            return
        require_one_of(["chromosome", "base_pair_location"], ["id"])
        require_one_of(["effect_allele"])
        require_one_of(["other_allele"])
        effects = [[role] for role in EFFECTS]
        if "standard_error" not in rows:
            effects.append(["z", "n"])
        require_one_of(*effects)
        require_one_of(["standard_error"], *p_values, ["ci_lower", "ci_upper"], ["z"])

    def reading(self) -> str:
        """How it was read, for the run's summary. Without a known layout, that lists the columns that matter most."""
        layout = self._columns.layout
        if layout is not ANY_OTHER:
            return f"read as {layout.name}"
        by_role = self._columns.by_role
        main_roles = (*ALLELES, *EFFECTS, "standard_error", *_P_VALUES)
        assignments = [f"{role}={by_role[role]}" for role in main_roles if role in by_role]
        return f"of no known layout, with {', '.join(assignments)}"

    def tested(self, traits: tuple[str, ...] | None = None) -> Iterator[pd.DataFrame]:
        """Yield the rows that have a test of one of these traits, or of any, a piece at a time.

        The frames have `log_p`, and all else that a meta-analysis may use. A number that the study lacks is NaN.
        """
        for piece in self.source.pieces():
            with np.errstate(all="ignore"):
                frames = [
                    self._pairs(rows) if self.of == "screens" else self._variants(rows, traits)
                    for rows in self._prepared(piece, self.dropped)
                ]
            yield from (frame for frame in frames if len(frame))

    def _pairs(self, rows: Rows) -> pd.DataFrame:
        """The tested rows of a screen: those with a p-value and a z-score. Each gets a pair type and a correlation."""
        rows.set(log_p=rows.log_p_values())
        rows.drop(np.isnan(rows.numbers("log_p") + rows.numbers("z")), _UNTESTED)
        numbers = {role: rows.numbers(role) for role in ("n_trt", "z", "fold_change", "se_fold_change", "log_p")}
        correlations = self._replicate_correlations(rows, numbers["log_p"])
        numbers["replicate_correlation"] = np.nan_to_num(correlations).clip(0, 1)

        # In a table without types, a tested pair that has no q-value is that of a control guide.
        q_values_show_types = "q_value" in rows and "pair_type" not in rows
        is_control = np.isnan(rows.numbers("q_value")) & q_values_show_types
        labels = {role: rows.labels(role) for role in _PAIR}
        labels["pair_type"] = np.where(is_control, NEGATIVE, rows.labels("pair_type", DISCOVERY))
        return _frame(labels, numbers)

    def _replicate_correlations(self, rows: Rows, log_p: np.ndarray) -> np.ndarray:
        """The share of each pair's variance that a replicate screen would have too, or NaN.

        A table that does not give it may have cell_p_value. The two p-values' normal scores then show the share that
        is guide noise, 1 - (z / z of cells)^2, and all of that may be shared.
        """
        if "replicate_correlation" in rows or "cell_p_value" not in rows:
            return rows.numbers("replicate_correlation")
        cell_log_p = np.log(np.maximum(rows.numbers("cell_p_value"), 1e-300))
        score_ratios = normal_scores(log_p, self.alternative) / normal_scores(cell_log_p, self.alternative)
        return 1 - score_ratios**2

    def _variants(self, rows: Rows, traits: tuple[str, ...] | None) -> pd.DataFrame:
        """The tested rows of a GWAS, for these traits. A row that names no trait is taken to be of one of them.

        Beside the usual roles, the frame has `log_p`, and `alleles`: the number of alleles in the row's samples. A row
        without a count of cases gets one from the study's share of cases, if that is known.
        """
        rows.set(trait=rows.labels("trait", self.defaults.get("trait", UNNAMED_TRAIT)))
        if traits:
            wanted = {*traits, UNNAMED_TRAIT}
            is_preferred = by_label(rows.labels("trait"), lambda trait: trait in wanted, bool)
            rows.drop(~is_preferred, Reason("of other traits"))
        rows.drop(rows.matching("effect_allele", _MISSING), Reason("without an effect allele"))
        self._set_tests(rows)
        self._set_places(rows)

        frequency = rows.numbers("effect_allele_frequency")
        n = self._sample_sizes(rows)
        case_share = self.defaults.get("case_share", math.nan)
        numbers = {role: rows.numbers(role) for role in ("beta", "standard_error", "statistic", "z", "info", "log_p")}
        numbers["effect_allele_frequency"] = frequency
        numbers["n"] = n
        numbers["alleles"] = _allele_totals(rows.numbers("minor_allele_count"), frequency, n)
        numbers["n_cases"] = first_known(rows.numbers("n_cases"), n * case_share)
        numbers["base_pair_location"] = rows.numbers("base_pair_location").astype(np.int64)
        labels = {
            "chromosome": rows.labels("chromosome", "0"),
            "id": rows.labels("id"),
            "trait": rows.labels("trait"),
            **self._alleles(rows),
        }
        return _frame(labels, numbers)

    def _sample_sizes(self, rows: Rows) -> np.ndarray:
        """Each row's n; or else the study's; or else the row's cases and controls. NaN unless it is positive."""
        from_groups = rows.numbers("n_cases") + rows.numbers("n_controls")
        written = rows.numbers("n", self.defaults.get("n", math.nan))
        sizes = first_known(written, from_groups)
        return np.where(sizes > 0, sizes, np.nan)

    def _set_tests(self, rows: Rows) -> None:
        """Set beta, standard_error, z and log_p, by the derivations at the top of this module, and drop untested rows.

        z is the table's z-score, or its score over the root of that score's variance. It stays NaN if there is neither,
        which later steps take to mean that the study does not report one.
        """
        frequency = rows.numbers("effect_allele_frequency")
        if np.any((frequency < 0) | (frequency > 1)):
            raise InputError(
                f"{self.name} has allele frequencies outside 0 to 1. If they are percentages, divide them."
            )
        written_z = rows.numbers("z")
        score_z = rows.numbers("statistic") / np.sqrt(rows.numbers("score_variance"))
        z = first_known(written_z, score_z)
        log_p = rows.log_p_values()

        if self.has_effects:
            beta, error = self._effects(rows, log_p)
            # Some tables give only the size of z. Ours is left alone: near 0, its score and effect may differ in sign.
            if not self._is_ours:
                self.disagreements.add(beta / error, z, log_p, rows.labels("id"))
                z = np.where(beta != 0, np.copysign(z, beta), z)
        else:
            # These are in standard deviations of the trait.
            genotype_variance = first_known(2 * frequency * (1 - frequency), _USUAL_GENOTYPE_VARIANCE)
            error = (self._sample_sizes(rows) * genotype_variance) ** -0.5
            beta = z * error

        # A p-value that was written as 0, or not at all, is still in the estimate and its error.
        lacks_p_values = not any(role in rows for role in _P_VALUES)
        is_lost = (log_p == -np.inf) | lacks_p_values
        wald = first_known(beta / np.where(error > 0, error, np.nan), z)
        log_p[is_lost] = first_known(agreement.wald_log_pvalues(wald[is_lost]), log_p[is_lost])
        if self.has_effects:
            error = np.where(is_lost, error, agreement.unrounded_errors(beta, error, log_p))
        rows.set(beta=beta, standard_error=error, z=z, log_p=log_p)
        self._drop_untested(rows)

    def _drop_untested(self, rows: Rows) -> None:
        """Drop the rows that still lack a p-value or an effect.

        A reason that has a cure gets a warning. A missing effect has none in one tool's output, only in other tables.
        """
        rows.drop(np.isnan(rows.numbers("log_p")), _UNTESTED)
        cure = "These may be its strongest hits. Give it a column of standard errors, or of -log10 p."
        rows.drop(rows.numbers("log_p") == -np.inf, Reason("with a p-value of 0 and no standard error", cure))
        cure = "" if self._columns.layout.is_from_one_tool else "Without one, a p-value has no direction."
        rows.drop(np.isnan(rows.numbers("beta")), Reason("without an effect", cure))

    def _effects(self, rows: Rows, log_p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's effect and its standard error, on the scale of a slope. A ratio gives its logarithm.

        A row without a standard error takes it from its interval, which is on the scale of the effect that it holds.
        """
        slopes = rows.numbers("beta")
        ratios = first_known(rows.numbers("odds_ratio"), rows.numbers("hazard_ratio"))
        if np.any(ratios < 0):
            heading = self._columns.by_role.get("odds_ratio") or self._columns.by_role["hazard_ratio"]
            raise InputError(
                f"{self.name} has negative ratios in {heading!r}. If they are logarithms, say so in columns, as in "
                f"beta={heading}."
            )
        lower = rows.numbers("ci_lower")
        upper = rows.numbers("ci_upper")
        is_around_ratio = (lower > 0) & (lower <= ratios) & (ratios <= upper)
        is_around_slope = (lower <= slopes) & (slopes <= upper)
        of_log_interval = error_of_interval(np.log(lower), np.log(upper))
        of_interval = error_of_interval(lower, upper)
        implied = np.select([is_around_ratio, is_around_slope], [of_log_interval, of_interval], np.nan)

        written = rows.numbers("standard_error")
        written = np.where(written < 0, np.nan, written)
        # Anyone may have edited a tool's table, or have borrowed its headings.
        errors_if_ratios = first_known(written, np.where(is_around_slope, of_log_interval, np.nan))
        if not self._is_ours and agreement.are_ratios(slopes, errors_if_ratios, log_p):
            self._report_ratios_as_slopes()

        effects = first_known(slopes, np.log(ratios))
        return np.where(np.isinf(effects), np.nan, effects), first_known(written, implied)

    def _report_ratios_as_slopes(self) -> None:
        """Refuse slopes that seem to be ratios. If the user named their column as beta, only warn."""
        heading = self._columns.by_role.get("beta")
        if heading is None:
            raise InputError(f"The effects in {self.name} seem to be odds ratios. Its format needs their logarithms.")
        finding = f"In {self.name}, {heading!r} seems to hold odds ratios: its null value is 1, and not 0."
        named_roles = {key.rpartition(":")[2] for key in self.used_keys}
        if "beta" not in named_roles:
            raise InputError(
                f"{finding} Say so in columns, as in odds_ratio={heading}, or hazard_ratio={heading}. If they are "
                f"slopes after all, say beta={heading}."
            )
        warnings.warn(f"{finding} They were taken for slopes, as columns says.", stacklevel=2)

    def _set_places(self, rows: Rows) -> None:
        """Set id, chromosome and base_pair_location, and drop the rows that nothing could match.

        The place comes from its columns, or else from IDs such as 1:100:A:G. A study with neither gets the chromosome
        0, and is matched by ID. Positions are made to count from 1.
        """
        ids = rows.labels("id")
        rows.set(id=np.where(ids == "NA", NO_LABEL, ids))
        if self._has_places_in_ids:
            parts = pd.Series(rows.labels("id"), dtype=object).str.extract(_PLACE_IN_ID)
            rows.set(chromosome=parts[0].fillna("").to_numpy(object))
            rows.set(base_pair_location=parts[1].to_numpy(float))
        elif not self.has_positions:
            rows.set(chromosome=np.full(len(rows), "0", dtype=object))
            rows.set(base_pair_location=np.zeros(len(rows)))
            rows.drop(rows.labels("id") == NO_LABEL, Reason("without an ID or a position", "Nothing can match them."))

        positions = rows.numbers("base_pair_location") + 1 - self.defaults.get("first_position", 1)
        positions = np.where(rows.matching("chromosome", _MISSING), np.nan, positions)
        rows.set(base_pair_location=positions)
        is_placed = np.abs(positions) < _POSITION_LIMIT
        rows.drop(~is_placed, _UNPLACED)

    def _alleles(self, rows: Rows) -> dict[str, np.ndarray]:
        """Both alleles, by role, in capitals. Those of a row on the strand "-" become their reverse complements."""
        spell = _numbered_base if self.has_numbered_bases else str.upper
        alleles = {role: by_label(rows.labels(role), spell) for role in ALLELES}
        is_reverse = rows.labels("strand") == "-"
        if is_reverse.any():
            for labels in alleles.values():
                labels[is_reverse] = [allele.translate(_OTHER_STRAND)[::-1] for allele in labels[is_reverse]]
        return alleles

    def masks(self) -> dict[str, frozenset[str]]:
        """The annotations in each of REGENIE's masks, from the line above its header."""
        lines = (line for line in self.source.first_rows.preamble if line.startswith("##MASKS"))
        found = re.findall(r'([^<;="]+)="([^"]*)"', next(lines, ""))
        return {name: frozenset(annotations.split(",")) for name, annotations in found}


def _allele_totals(minor_allele_count: np.ndarray, frequency: np.ndarray, n: np.ndarray) -> np.ndarray:
    """The number of alleles that each row's n samples have: 2 n, unless its counts imply between n and that.

    On X, where males have one copy, only a count of the minor allele shows how many alleles there are.
    """
    implied = minor_allele_count / np.minimum(frequency, 1 - frequency)
    is_possible = implied >= (1 - _ALLELE_COUNT_SLACK) * n
    has_haploids = implied < (2 - _ALLELE_COUNT_SLACK) * n
    return np.where(is_possible & has_haploids, implied, 2 * n)


def _numbered_base(allele: str) -> str:
    return _NUMBERED_BASES.get(allele, allele.upper())


def _frame(labels: dict[str, np.ndarray], numbers: dict[str, np.ndarray]) -> pd.DataFrame:
    """A frame of these columns. The labels stay Python objects, which is how the spool tells text from numbers."""
    text = {role: pd.Series(values, dtype=object) for role, values in labels.items()}
    return pd.DataFrame(text | numbers, copy=False)
