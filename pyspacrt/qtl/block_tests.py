"""All the tests of one block: its genes and negative controls in each cell type, and then the cell types' differences.

A gene is given by its place in the block, and so is its window.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyspacrt.gwas.allele_filters import Filters
from pyspacrt.qtl.adjusted_variants import AdjustedVariants, Dosages, adjust
from pyspacrt.qtl.differences import Contrast, Measured, contrasts
from pyspacrt.qtl.donors import LEAST_DEGREES_OF_FREEDOM, Donors
from pyspacrt.qtl.linkage import LeastPValue, least_p_values
from pyspacrt.qtl.null_model import fit_gene
from pyspacrt.qtl.pairs import score_pairs
from pyspacrt.qtl.plan import GeneBlock
from pyspacrt.qtl.rows import BlockRows, Difference
from pyspacrt.qtl.settings import QtlSettings
from pyspacrt.qtl.signals import Step, steps

BlockValues = Mapping[str, Sequence[np.ndarray | None]]
"""For each cell type: the expression of each of the block's genes, and then of its negative controls' genes. None
stands for a gene that the cell type lacks."""


class _Windows:
    """Some windows' variants in some donors. Each step is taken for all of them at once, when it is first needed."""

    def __init__(self, dosages: Dosages, rows: Mapping[int, slice], donors: Donors, filters: Filters) -> None:
        self._dosages, self._rows, self._filters = dosages, rows, filters
        self.donors = donors

    @cached_property
    def _adjusted(self) -> AdjustedVariants:
        return adjust(self._dosages, self.donors, self._filters)

    @cached_property
    def _linkages(self) -> dict[int, LeastPValue | None]:
        variants, donors = self._adjusted, self.donors
        rows = list(self._rows.values())
        found = least_p_values(variants.adjusted, variants.scales, rows, donors.draws, donors.degrees_of_freedom)
        return dict(zip(self._rows, found, strict=True))

    def variants(self, window: int) -> AdjustedVariants:
        return self._adjusted.window(self._rows[window])

    def linkage(self, window: int) -> LeastPValue | None:
        return self._linkages[window]

    def for_values(self, window: int, y: np.ndarray) -> "_Windows | None":
        """Those in which to test y. If values are missing, that is the one window in the other donors, if enough."""
        present = np.flatnonzero(~np.isnan(y))
        if present.size == y.size:
            return self
        if present.size <= LEAST_DEGREES_OF_FREEDOM:
            return None
        donors = self.donors.only(present)
        if donors.degrees_of_freedom < LEAST_DEGREES_OF_FREEDOM:
            return None
        dosages = self._dosages.take(self._rows[window])
        return _Windows(dosages, {window: slice(0, len(dosages.values))}, donors, self._filters)


class _Tested(NamedTuple):
    """One gene in one cell type."""

    y: np.ndarray
    """With any missing values."""
    donors: Donors
    """Those who have a value."""
    linkage: LeastPValue
    steps: list[Step]


def _present(y: np.ndarray) -> np.ndarray:
    return y[~np.isnan(y)]


class BlockTests:
    def __init__(self, plan: GeneBlock, dosages: Dosages, settings: QtlSettings, rows: BlockRows) -> None:
        self._plan, self._dosages, self._settings, self._rows = plan, dosages, settings, rows
        self._tested: list[dict[str, _Tested]] = [{} for _ in plan.windows]
        """For each gene, by cell type."""

    def run(self, cell_types: Mapping[str, Donors | None], values: BlockValues) -> None:
        """Add all the rows. A cell type without donors has too few to be tested."""
        for name, donors in cell_types.items():
            self._test_cell_type(name, donors, values[name])
        if len(cell_types) > 1:
            self._test_differences({name: donors for name, donors in cell_types.items() if donors})

    def _windows(self, donors: Donors) -> _Windows:
        return _Windows(self._dosages, dict(enumerate(self._plan.windows)), donors, self._settings.filters)

    def _is_notable(self, step: Step) -> bool:
        return math.exp(step.log_pvalue) <= self._settings.fdr

    def _test_cell_type(self, name: str, donors: Donors | None, values: Sequence[np.ndarray | None]) -> None:
        n_genes = len(self._plan.windows)
        genes = [(gene, y) for gene, y in enumerate(values[:n_genes]) if y is not None]
        if donors is None or len(self._dosages.values) == 0:
            for gene, _ in genes:
                self._rows.add_untested(
                    gene, name, donors.samples.size if donors else 0, "empty" if donors else "fit_failed"
                )
            return

        windows = self._windows(donors)
        for gene, y in genes:
            if why_not := self._test_gene(gene, name, y, windows.for_values(gene, y)):
                self._rows.add_untested(gene, name, _present(y).size, why_not)
        for gene, host in enumerate(self._plan.controls, start=n_genes):
            if (distant := values[gene]) is not None and (own := windows.for_values(host, distant)):
                self._test_control(gene, host, name, _present(distant), own)

    def _test_gene(self, gene: int, name: str, y: np.ndarray, windows: _Windows | None) -> str | None:
        """Returns its status, if it cannot be tested."""
        if not _present(y).any():
            return "too_rare"
        if windows is None:
            return "fit_failed"
        if (linkage := windows.linkage(gene)) is None:
            return "empty"
        donors, variants, rows = windows.donors, windows.variants(gene), self._plan.windows[gene]
        found = list(steps(_present(y), variants, donors, linkage, self._settings))
        if not found:
            return "fit_failed"

        self._tested[gene][name] = _Tested(y, donors, linkage, found)
        self._rows.add_gene(gene, name, donors, rows, variants, linkage, found)
        if self._is_notable(found[0]):
            of_lead = self._dosages.values[rows.start + found[0].lead, donors.samples]
            self._rows.add_expression_by_genotype(gene, name, of_lead, found[0].null)
        return None

    def _test_control(self, gene: int, host: int, name: str, y: np.ndarray, windows: _Windows) -> None:
        linkage, variants = windows.linkage(host), windows.variants(host)
        null = fit_gene(y, windows.donors, self._settings.family)
        if linkage and null:
            pairs = score_pairs(variants, null.residuals, null.information, windows.donors, self._settings.tail)
            self._rows.add_control(gene, host, name, variants, linkage, pairs)

    def _contrasts(self, gene: int) -> dict[str, Contrast]:
        """In each cell type that has one. The common effects are of the signals of the gene's strongest cell type."""
        tested = self._tested[gene]
        strongest = min(tested.values(), key=lambda own: own.steps[0].log_pvalue)
        leads = [self._plan.windows[gene].start + step.lead for step in filter(self._is_notable, strongest.steps)]
        measured = [
            Measured(_present(own.y), own.donors, own.steps[0].null, self._dosages.centred(leads, own.donors.samples))
            for own in tested.values()
        ]
        found = zip(tested, contrasts(measured, self._settings.family), strict=True)
        return {name: contrast for name, contrast in found if contrast.residuals.any()}

    def _test_differences(self, cell_types: Mapping[str, Donors]) -> None:
        """A second pass over the cell types, since only one's adjusted variants are held at a time."""
        compared = {gene: self._contrasts(gene) for gene, tested in enumerate(self._tested) if len(tested) > 1}
        found: dict[int, list[Difference]] = {gene: [] for gene in compared}
        for name, donors in cell_types.items():
            windows = self._windows(donors)
            for gene in (gene for gene, by_cell_type in compared.items() if name in by_cell_type):
                tested = self._tested[gene][name]
                own = windows.for_values(gene, tested.y)
                assert own is not None
                pairs = score_pairs(own.variants(gene), *compared[gene][name], own.donors, self._settings.tail)
                log_pvalue = tested.linkage.log_pvalue(pairs.log_pvalue.min())
                found[gene].append(Difference(name, int(pairs.rows[pairs.best]), log_pvalue))

        for gene, differences in found.items():
            first_steps = {name: tested.steps[0] for name, tested in self._tested[gene].items()}
            self._rows.add_difference(gene, self._plan.windows[gene], differences, first_steps)
