"""The report of a GWAS."""

from functools import cached_property

import numpy as np
import pandas as pd

from pyspacrt.gwas.findings.lead_variants import DISTANCE, GENOME_WIDE, lead_variants
from pyspacrt.gwas.findings.missingness import uneven_calls_warning
from pyspacrt.gwas.findings.tally import Tally
from pyspacrt.io.results.files import file_labels
from pyspacrt.report import gwas_verdict, page, plots, verdict
from pyspacrt.report.canvas import Canvas
from pyspacrt.report.digest import status_line
from pyspacrt.report.gwas_verdict import Inflation
from pyspacrt.report.runs import Report, top_table
from pyspacrt.scan.outcomes import plain_text
from pyspacrt.scan.stored import StoredRun
from pyspacrt.tails.result import STATUSES

_MOST_LEADS, _STRONGEST = 5000, 25
_MOST_SECTIONS = 50
"""With more traits, the page shows those with the strongest results. The others' plots are only files."""
_STRENGTH = "neg_log_10_p_value"
_COLUMNS = [
    "id",
    "chromosome",
    "base_pair_location",
    "effect_allele",
    "minor_allele_count",
    "beta",
    "standard_error",
    "p_value",
]


class GwasReport(Report):
    def __init__(self, run: StoredRun, more_columns: tuple[str, ...] = ()) -> None:
        super().__init__(run)
        columns = ["trait", "status", _STRENGTH, "effect_allele_frequency", "n", *_COLUMNS, *more_columns]
        sizes = self.summary.get("cases_and_controls", {})
        columns += ["n_cases", "n_controls"] if sizes else []
        self.tally = Tally(sizes)
        if "max_p" in self.summary:
            self.tally.add_stored(run.tests_left_out())
        self._strongest = pd.DataFrame(columns=columns)
        """Each trait's best rows, the strongest first."""
        self._least_kept = np.empty(0)
        self._common_loci: set[tuple[str, int]] = set()
        self._leads = lead_variants(map(self._digested, run.chunks("results", columns)))

    def _digested(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Add a piece of the results to the tally and to each trait's strongest rows, and pass it on unchanged.

        `_least_kept` has, for each trait, the -log10 p that a row must beat to join those rows.
        """
        tests = self.tally.tests_of(frame)
        self.tally.add(tests)
        self._common_loci |= gwas_verdict.common_loci(frame) or set()
        new_traits = len(self.tally.traits) - self._least_kept.size
        self._least_kept = np.append(self._least_kept, np.full(new_traits, -np.inf))
        rows = np.flatnonzero(tests.strength > self._least_kept[tests.trait])
        rows = rows[_best_of_each(tests.trait[rows], tests.strength[rows])[0]]
        if rows.size:
            pooled = pd.concat([self._strongest] * bool(len(self._strongest)) + [plain_text(frame.iloc[rows])])
            traits, strengths = self.tally.numbers_of(pooled["trait"]), pooled[_STRENGTH].to_numpy()
            best, last = _best_of_each(traits, strengths)
            self._strongest, self._least_kept[traits[last]] = pooled.iloc[best], strengths[last]
        return frame

    @cached_property
    def _inflations(self) -> dict[str, Inflation]:
        # A truncated table does not show where the other variants are.
        loci = np.inf if "max_p" in self.summary else len(self._common_loci) or np.inf
        return {trait: Inflation.of(self.tally.histogram(trait), loci) for trait in self.tally.traits}

    @cached_property
    def findings(self) -> list[verdict.Finding]:
        sizes = self._strongest.groupby("trait")["n"].max().dropna().to_dict()
        warned = [*self.summary.get("warnings", ()), *uneven_calls_warnings(self.tally)]
        found = gwas_verdict.findings(self._inflations, sizes, warned)
        return found or [verdict.Finding(verdict.DOUBTFUL, "No variant was tested.")]

    def _opening(self) -> list[str]:
        return [verdict.verdict_box(self.findings, gwas_verdict.HEADLINES)]

    def trait_lines(self) -> list[str]:
        """For each trait: its tests by status, its hits and loci, and its common variants' inflation factor."""
        traits = list(self.tally.traits)
        hits_by_lead = self._leads.groupby("trait", sort=False)["n_significant"]
        n_loci = hits_by_lead.size().reindex(traits, fill_value=0)
        n_hits = hits_by_lead.sum().reindex(traits, fill_value=0)
        # A table that keeps only smaller p-values cannot count those under the genome-wide level.
        max_p = self.summary.get("max_p", 1)
        level = "5e-8" if max_p >= GENOME_WIDE else f"{max_p:g}"

        lines = []
        for trait, counts in zip(traits, self.tally.statuses, strict=True):
            statuses = status_line(dict(zip(STATUSES, counts.tolist(), strict=True)))
            line = f"{trait}: {_counted(counts.sum(), 'variant', 'variants')} ({statuses})"
            line += f"; {int(n_hits[trait]):,} with p < {level}"
            if n_loci[trait]:
                line += f", at {_counted(n_loci[trait], 'locus', 'loci')}"
            factor, n_common, _ = self._inflations[trait]
            if n_common:
                line += f"; inflation factor {factor:.3f} in the {n_common:,} with MAF of 5% or more"
            lines.append(f"{line}.")
        return lines

    def lines(self) -> list[str]:
        warnings = [f"Warning: {text}" for text in uneven_calls_warnings(self.tally)]
        headline = f"Verdict: {verdict.headline(self.findings, gwas_verdict.HEADLINES)}"
        return [*self.summary["notes"], *self.trait_lines(), *warnings, *verdict.reasons(self.findings), headline]

    def top_hits(self) -> str:
        return top_table(self._strongest, ["trait", *_COLUMNS], 10)

    def _sections(self, pictures: dict[str, bytes]) -> list[str]:
        """A section for each of the strongest traits. Every trait's plots are put in `pictures`, by file name."""
        traits = list(self.tally.traits)
        strongest_first = list(dict.fromkeys([*self._strongest["trait"], *traits]))
        shown = set(strongest_first[:_MOST_SECTIONS])
        body = []
        if len(shown) < len(traits):
            body.append(page.paragraph(f"These are the {len(shown)} traits with the smallest p-values."))
        for trait, label in file_labels(traits).items():
            leads = self._leads[self._leads["trait"] == trait]
            strongest = self._strongest[self._strongest["trait"] == trait]
            drawn = self._plots(trait, leads, strongest)
            pictures |= {f"{name}_{label}.png": picture for name, picture in drawn.items()}
            if trait not in shown:
                continue
            body.append(page.heading(trait))
            body += [page.image(picture, f"{name} plot of {trait}") for name, picture in drawn.items()]
            if len(leads):
                body.append(page.heading(f"Lead variants: p < {GENOME_WIDE:g}, over {DISTANCE // 1000} kb apart", 3))
                body.append(page.scrolling(top_table(leads, [*_COLUMNS, "n_significant"], _MOST_LEADS)))
            body += page.heading("Strongest variants", 3), top_table(strongest, _COLUMNS)
        return body

    def _plots(self, trait: str, leads: pd.DataFrame, strongest: pd.DataFrame) -> dict[str, bytes]:
        """The Manhattan plot is of a sample of the tests, so the peaks are added to it."""
        sample = self.tally.sample(trait)
        peaks = [rows[sample.columns] for rows in (leads, strongest) if len(rows)]
        return {
            "manhattan": plots.manhattan(pd.concat([sample, *peaks]), Canvas(width=1100, height=400)).png(),
            "qq": plots.qq(self.tally.histogram(trait), Canvas(width=570, height=460)).png(),
        }


def _counted(count: int, one: str, several: str) -> str:
    return f"{count:,} {one if count == 1 else several}"


def uneven_calls_warnings(tally: Tally) -> list[str]:
    counts = zip(tally.traits, tally.uneven_calls.tolist(), tally.statuses.sum(axis=1).tolist(), strict=True)
    texts = (uneven_calls_warning(*count, tally.uneven_examples[count[0]]) for count in counts if count[1])
    return list(filter(None, texts))


def _best_of_each(traits: np.ndarray, strengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places of each trait's strongest rows, the strongest first; and those that fill a trait's last place."""
    order = np.argsort(-strengths, kind="stable")
    ranks = pd.Series(traits[order]).groupby(traits[order]).cumcount().to_numpy()
    return order[ranks < _STRONGEST], order[ranks == _STRONGEST - 1]
