"""A block's results as rows. docs/outputs.md describes the columns."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyspacrt.gwas.rows import VariantColumns, repeated_labels
from pyspacrt.io.variant_names import Variant
from pyspacrt.qtl.adjusted_variants import AdjustedVariants
from pyspacrt.qtl.donors import Donors
from pyspacrt.qtl.linkage import LeastPValue
from pyspacrt.qtl.null_model import GeneNull
from pyspacrt.qtl.pairs import Pairs
from pyspacrt.qtl.signals import Step
from pyspacrt.sets.combine import cauchy
from pyspacrt.tails.result import STATUSES, TAILS

PANELS = ("results", "steps", "differences", "calibration", "by_genotype")
QUANTILES = {"q05": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95}
_COMMON = 0.05
_GENE = ["response_id", "gene_name", "cell_type"]
_LEAD = ["id", "chromosome", "base_pair_location", "effect_allele", "other_allele", "tss_distance"]
_P_VALUE = ["p_value", "neg_log_10_p_value"]
_COLUMNS = {
    "steps": [
        *(*_GENE, "rank", "tss", "n", "n_variants", "effective_variants", *_LEAD, "effect_allele_frequency"),
        *("beta", "standard_error", "variant_p_value", *_P_VALUE, "covariate_fit", "status"),
    ],
    "differences": [*_GENE, "n_cell_types", *_LEAD, "beta", "beta_in_others", *_P_VALUE, "status"],
    "calibration": [*_GENE, "window_of", "mean_chi_square", *_P_VALUE],
    "by_genotype": [*_GENE, "genotype", "n", *QUANTILES],
}
_TEXT = {*_GENE, "id", "chromosome", "effect_allele", "other_allele", "covariate_fit", "status", "window_of"}
_PAIR_ARRAYS = {
    **dict.fromkeys(["gene", "cell_type", "variant", "tail", "status"], np.int32),
    **dict.fromkeys(["frequency", "minor_count", "beta", "standard_error", "log_pvalue"], float),
}


class Difference(NamedTuple):
    """One cell type against the others, for one gene."""

    cell_type: str
    lead: int
    """Its row in the window."""
    log_pvalue: float
    """Of the whole window."""


def _p_values(log_pvalue: Any) -> dict[str, Any]:
    return {"p_value": np.exp(log_pvalue), "neg_log_10_p_value": 0.0 - log_pvalue / math.log(10)}


class BlockRows:
    """A gene is given by its place in `genes`, and a window by its rows of `variants`."""

    def __init__(
        self, genes: pd.DataFrame, variants: list[Variant], cell_types: list[str], max_p: float | None
    ) -> None:
        self._genes = genes
        self._gene_records = list(genes.itertuples())
        self._variants = variants
        self._cell_types = cell_types
        self._max_p = max_p
        self._pairs: list[dict[str, np.ndarray]] = []
        self._records: dict[str, list[dict[str, Any]]] = {name: [] for name in _COLUMNS}

    def _add(self, panel: str, gene: int, cell_type: str, **cells: Any) -> None:
        own = self._gene_records[gene]
        labels = {"response_id": own.id, "gene_name": own.name, "cell_type": cell_type}
        self._records[panel].append(labels | {"chromosome": own.chromosome, "tss": own.position} | cells)

    def _lead(self, gene: int, variant: int) -> dict[str, Any]:
        lead = self._variants[variant]
        return lead._asdict() | {"tss_distance": lead.base_pair_location - self._gene_records[gene].position}

    def add_untested(self, gene: int, cell_type: str, n: int, status: str) -> None:
        self._add("steps", gene, cell_type, rank=1, n=n, n_variants=0, status=status)

    def add_gene(
        self,
        gene: int,
        cell_type: str,
        donors: Donors,
        window: slice,
        variants: AdjustedVariants,
        linkage: LeastPValue,
        steps: Sequence[Step],
    ) -> None:
        """Its pairs, and the lead of each step. `variants` are those of the window."""
        self._add_pairs(gene, cell_type, window, variants, steps[0])
        for rank, step in enumerate(steps, start=1):
            best = step.pairs.best
            self._add(
                "steps",
                gene,
                cell_type,
                rank=rank,
                n=donors.samples.size,
                n_variants=linkage.variants,
                effective_variants=linkage.effective_variants,
                **self._lead(gene, window.start + step.lead),
                effect_allele_frequency=variants.counts.frequency[step.lead],
                beta=step.beta[best],
                standard_error=step.standard_error[best],
                variant_p_value=math.exp(step.pairs.log_pvalue[best]),
                **_p_values(step.log_pvalue),
                covariate_fit=step.null.covariate_fit,
                status="ok",
            )

    def _add_pairs(self, gene: int, cell_type: str, window: slice, variants: AdjustedVariants, step: Step) -> None:
        """As in a GWAS, a filtered variant has no p-value, and one that does not vary has p = 1."""
        size, tested = variants.status.size, step.pairs.rows
        beta, standard_error = np.full((2, size), np.nan)
        log_pvalue = np.where(variants.status == STATUSES.index("degenerate"), 0.0, np.nan)
        tail = np.full(size, TAILS.index("none"), np.int8)
        beta[tested], standard_error[tested] = step.beta, step.standard_error
        log_pvalue[tested], tail[tested] = step.pairs.log_pvalue, step.pairs.tail
        arrays = {
            "gene": np.full(size, gene, np.int32),
            "cell_type": np.full(size, self._cell_types.index(cell_type), np.int32),
            "variant": np.arange(window.start, window.stop, dtype=np.int32),
            "frequency": variants.counts.frequency,
            "minor_count": variants.counts.minor_count,
            "beta": beta,
            "standard_error": standard_error,
            "log_pvalue": log_pvalue,
            "tail": tail,
            "status": variants.status,
        }
        kept = slice(None) if self._max_p is None else np.flatnonzero(np.exp(log_pvalue) < self._max_p)
        self._pairs.append({name: values[kept] for name, values in arrays.items()})

    def add_expression_by_genotype(self, gene: int, cell_type: str, dosages: np.ndarray, null: GeneNull) -> None:
        """Quantiles of the expression, adjusted for the covariates: y / mu for counts, and otherwise the residual."""
        is_present = null.information > 0  # A batch without a count has none.
        adjusted = null.residuals[is_present] / null.information[is_present]
        if null.counts is not None:
            adjusted = np.maximum(1 + adjusted, 0)
        calls = np.rint(dosages[is_present])
        for call in np.unique(calls[~np.isnan(calls)]):
            values = adjusted[calls == call]
            quantiles = dict(zip(QUANTILES, np.quantile(values, list(QUANTILES.values())), strict=True))
            self._add("by_genotype", gene, cell_type, genotype=call, n=values.size, **quantiles)

    def add_control(
        self, gene: int, host: int, cell_type: str, variants: AdjustedVariants, linkage: LeastPValue, pairs: Pairs
    ) -> None:
        """The tests of a distant gene against the `variants` of the host's window."""
        frequency = variants.counts.frequency[pairs.rows]
        of_common = pairs.score[np.minimum(frequency, 1 - frequency) >= _COMMON]
        self._add(
            "calibration",
            gene,
            cell_type,
            window_of=self._gene_records[host].id,
            mean_chi_square=np.mean(of_common**2) if of_common.size else np.nan,
            **_p_values(linkage.log_pvalue(pairs.log_pvalue.min())),
        )

    def add_difference(
        self, gene: int, window: slice, differences: Sequence[Difference], steps: Mapping[str, Step]
    ) -> None:
        """The Cauchy combination of the cell types' tests, with the cell type and the variant that differ most.

        `steps` has the first step in each cell type. The other cell types' effects are weighted by their information.
        """
        if not differences:  # No donor has two of the cell types.
            self._add("differences", gene, "", n_cell_types=0, status="empty")
            return
        # Two cell types with the same donors tie, and the one with the stronger signal is the one to name.
        most = min(differences, key=lambda own: (round(own.log_pvalue, 6), steps[own.cell_type].log_pvalue))
        effects, weights = {}, {}
        for name, step in steps.items():
            for place in np.flatnonzero(step.pairs.rows == most.lead):
                effects[name] = step.beta[place]
                weights[name] = step.null.information.sum() ** 2 / (step.null.residuals @ step.null.residuals)
        others = [name for name in effects if name != most.cell_type]
        in_others = np.average([effects[k] for k in others], weights=[weights[k] for k in others]) if others else np.nan
        log_pvalues = np.array([own.log_pvalue for own in differences])
        self._add(
            "differences",
            gene,
            most.cell_type,
            n_cell_types=len(differences),
            **self._lead(gene, window.start + most.lead),
            beta=effects[most.cell_type],
            beta_in_others=in_others,
            **_p_values(cauchy(log_pvalues, np.ones(log_pvalues.size))),
            status="ok",
        )

    def _pairs_frame(self) -> pd.DataFrame:
        """The table `results`, by gene and then by cell type.

        Each gene's arrays are dropped as they are joined, so ask only once.
        """
        self._pairs.sort(key=lambda arrays: arrays["gene"][:1].tolist())
        arrays = {
            name: np.concatenate([np.empty(0, kind), *(own.pop(name) for own in self._pairs)])
            for name, kind in _PAIR_ARRAYS.items()
        }
        gene = arrays["gene"]
        fields = VariantColumns(self._variants, arrays["variant"])
        positions = fields.plain("base_pair_location", np.int64)
        columns = {
            "response_id": repeated_labels(self._genes["id"].to_numpy(object), gene),
            "cell_type": repeated_labels(np.array(self._cell_types, object), arrays["cell_type"]),
            **{name: fields.categorical(name) for name in ("id", "chromosome")},
            "base_pair_location": positions,
            **{name: fields.categorical(name) for name in ("effect_allele", "other_allele")},
            "tss_distance": positions - self._genes["position"].to_numpy()[gene].astype(np.int64),
            "effect_allele_frequency": arrays["frequency"],
            "minor_allele_count": arrays["minor_count"],
            "beta": arrays["beta"],
            "standard_error": arrays["standard_error"],
            **_p_values(arrays["log_pvalue"]),
            "tail": pd.Categorical.from_codes(arrays["tail"], TAILS),
            "status": pd.Categorical.from_codes(arrays["status"], STATUSES),
        }
        return pd.DataFrame(columns, copy=False)

    def _small_frame(self, panel: str) -> pd.DataFrame:
        """In the order of the genes. A cell that a row lacks is empty text, or NaN."""
        order = {own.id: place for place, own in reversed(list(enumerate(self._gene_records)))}
        records = sorted(self._records[panel], key=lambda record: order[record["response_id"]])
        columns = {}
        for name in _COLUMNS[panel]:
            cells = [record.get(name) for record in records]
            if name in _TEXT:
                columns[name] = pd.Series([cell if isinstance(cell, str) else "" for cell in cells], dtype=object)
            else:
                columns[name] = pd.Series(cells, dtype=float)
        return pd.DataFrame(columns)

    def frames(self) -> list[pd.DataFrame]:
        """One for each of PANELS. Without cell types, none has that column."""
        frames = [self._pairs_frame(), *map(self._small_frame, PANELS[1:])]
        if self._cell_types == [""]:
            for frame in frames:
                del frame["cell_type"]
        return frames
