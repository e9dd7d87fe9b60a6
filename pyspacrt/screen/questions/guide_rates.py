"""Each guide's own fold change, for its target's gene and for the target's strongest pairs. `guides` sums them up.

A screen has several times more guides than targets, so these estimates take no fit of their own. A guide's *rate* is
its cells' total over what the `PooledModel` of the control cells expects. It has the quasi-likelihood of
`pair_tests.rates`, with the larger of the gene's dispersion and that of the guide's cells. The signed root of the
likelihood ratio is then widened for the random effects, as a pair's test is.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
from scipy import sparse

from pyspacrt.scan.outcomes import plain_text
from pyspacrt.screen.pair_tests.fold_change import log_fold_variance
from pyspacrt.screen.pair_tests.plan import locate
from pyspacrt.screen.pair_tests.rates import Rate, dispersion_by_moments
from pyspacrt.screen.preparation.prepared_screen import PreparedScreen
from pyspacrt.screen.preparation.survey import Compared
from pyspacrt.screen.questions.targets import BEST_GENES
from pyspacrt.tails.sides import normal_log_pvalues

_STRENGTH = "neg_log_10_p_value"
_WEAKEST_HIT = 2.0
"""A pair's guides are looked at only if its -log10 p is over this."""
_MOST_REFERENCE_CELLS = 20_000
"""More would add little to the precision of one guide's estimate."""
_GENES_AT_ONCE = 256
_GENES_A_TILE = 8
_LEAST_EXPECTED = 0.01
"""A guide whose cells expect a smaller total gets no estimate."""
_LABELS = {"grna_target": object, "response_id": object, "grna_id": object, "is_own": bool}
_ESTIMATES = ("fold_change", "linear", "quadratic", _STRENGTH)
"""The second and third are the coefficients of the rate's variance function."""
RATE_COLUMNS = _LABELS | dict.fromkeys(_ESTIMATES, float)


def guide_facts(prepared: PreparedScreen) -> pd.DataFrame:
    """A row for each guide and each of its targets. One that `stands_alone` has rows of its own in the results."""
    units = prepared.opened.units
    links = units.guides.links
    is_unit = links["is_control"] | (prepared.opened.options.by == "guide")
    columns = {
        "grna_id": links["id"],
        "grna_target": links["target"],
        "is_control": links["is_control"],
        "n_trt": np.diff(prepared.assigned.indptr)[links["guide"]].astype(np.int64),
        "is_unit": is_unit,
        "stands_alone": is_unit | ~links.duplicated("target", keep=False),
    }
    return pd.DataFrame(columns)


def guide_rates(prepared: PreparedScreen, results: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """A row for each guide of a target that has several, with each gene that says whether the guide works.

    Those are the target's own gene, and the genes of its strongest pairs in `results`, which come in pieces.
    """
    units = prepared.opened.units
    links = units.guides.links.assign(unit=units.of_link)
    links = links[~links["is_control"] & links.duplicated("target", keep=False)]
    if links.empty:
        return pd.DataFrame(columns=list(RATE_COLUMNS)).astype(RATE_COLUMNS)

    pairs = _telling_pairs(prepared, results).merge(links[["unit", "target"]].drop_duplicates(), on="unit")
    pairs = pairs.groupby(["gene", "target"], as_index=False)["is_own"].any()
    # A left join keeps the genes in order. Before pandas 2.2, an inner one does not.
    tests = pairs.merge(links[["target", "guide", "id"]], how="left", on="target")
    estimates = np.hstack([np.empty((len(_ESTIMATES), 0)), *_estimates(prepared, tests["gene"], tests["guide"])])
    labels = tests["target"], prepared.screen.gene_names[tests["gene"]], tests["id"], tests["is_own"]
    return pd.DataFrame(dict(zip(RATE_COLUMNS, [*labels, *estimates], strict=True))).astype(RATE_COLUMNS)


def _telling_pairs(prepared: PreparedScreen, results: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """The `gene` and the `unit` of each target's own gene (`is_own`), and of its BEST_GENES strongest pairs."""
    screen = prepared.screen
    unit_names = screen.target_names[: prepared.opened.units.count]
    kept = []
    for frame in results:
        strong = plain_text(frame.loc[frame[_STRENGTH] > _WEAKEST_HIT, ["response_id", "grna_target", _STRENGTH]])
        kept.append(strong[strong["grna_target"].isin(unit_names)])  # The rest are groups of control guides.
        pooled = pd.concat(kept).sort_values(_STRENGTH, ascending=False, kind="stable")
        kept = [pooled.groupby("grna_target", sort=False).head(BEST_GENES)]

    own = prepared.opened.own_genes
    pairs = [pd.DataFrame({"gene": own.gene, "unit": own.target, "is_own": True})]
    for strong in filter(len, kept):
        genes = locate(strong["response_id"], "gene", screen.gene_names)
        targets = locate(strong["grna_target"], "target", unit_names)
        pairs.append(pd.DataFrame({"gene": genes, "unit": targets, "is_own": False}))
    return pd.concat(pairs)


def _estimates(prepared: PreparedScreen, genes: pd.Series, guides: pd.Series) -> Iterator[np.ndarray]:
    """_ESTIMATES x tests, for some genes at a time. The tests are sorted by gene."""
    if genes.empty:
        return
    gene = genes.to_numpy()
    tested_guides, guide = np.unique(guides, return_inverse=True)
    rates = _GuideRates(prepared, tested_guides)
    distinct = np.unique(gene)
    for first in range(0, distinct.size, _GENES_AT_ONCE):
        some_genes = distinct[first : first + _GENES_AT_ONCE]
        tests = slice(*np.searchsorted(gene, [some_genes[0], some_genes[-1] + 1]))
        yield rates.of(some_genes, np.searchsorted(some_genes, gene[tests]), guide[tests])


class _GuideRates:
    """What the estimates of these guides share, whatever the gene."""

    def __init__(self, prepared: PreparedScreen, guides: np.ndarray) -> None:
        self._prepared = prepared
        screen = prepared.screen
        n_targets = screen.target_names.size
        with_guides = prepared.with_guides_as_targets(screen, guides)
        assert with_guides.noise is not None
        self._noise = with_guides.noise
        self._first_guide = n_targets

        shuffled = prepared.survey.shuffled(screen.cells)
        controls = shuffled if screen.controls is None else shuffled[np.isin(shuffled, screen.controls)]
        self._reference = np.sort(controls[:_MOST_REFERENCE_CELLS])
        targets = with_guides.targets[:, n_targets:]
        compared = Compared(screen.cells, prepared.adjusted.without_depth, self._reference, targets)
        self._model = compared.model(prepared.adjusted.depth[screen.cells])
        self._members = self._model.comparable_members(targets)
        """Guides x cells."""
        self._exposures = self._model.exposures(self._members.T)
        self._depths = self._members @ self._model.depth
        self._squared_depths = self._members @ self._model.depth**2

    def of(self, genes: np.ndarray, gene: np.ndarray, guide: np.ndarray) -> np.ndarray:
        """_ESTIMATES x tests. Test k is of `genes[gene[k]]` and `guide[k]`, and `gene` is rising.

        The rate is the guide's total O over its expected total E. At the mean m it has the variance

            m / E + m^2 (dispersion sum mu^2 / E^2 + the squared relative error of E)

        and z is the signed root of the quasi-likelihood ratio against m = 1. Random effects add to the second term.
        """
        counts = self._prepared.survey.counts(genes, self._prepared.screen.cells)
        sums = np.empty((6, gene.size))
        space = np.empty((_GENES_A_TILE, counts.cells.size), np.float32)
        for first, tile in counts.matrices(None, space):
            tests = slice(*np.searchsorted(gene, [first, first + len(tile)]))
            sums[:, tests] = self._sums(tile, gene[tests] - first, guide[tests])

        observed, squares, by_depth, expected, in_reference, reference_dispersion = sums
        with np.errstate(divide="ignore", invalid="ignore"):
            expected = np.where(expected > _LEAST_EXPECTED, expected, np.nan)
            # Within a guide's cells, the means are taken to be in proportion to depth.
            per_depth = expected / self._depths[guide]
            squared_means = per_depth**2 * self._squared_depths[guide]
            of_cells = dispersion_by_moments(observed, expected, squares, per_depth * by_depth, squared_means)
            # Strong effects inflate the survey's dispersion, and covariates that of the reference cells.
            of_gene = np.fmin(self._prepared.survey.weighted.dispersions[genes[gene]], reference_dispersion).clip(0)
            of_reference = 1 / np.maximum(in_reference, 1) + of_gene / self._reference.size
            quadratic = np.fmax(of_gene, of_cells) * squared_means / expected**2 + of_reference
            rate = Rate(observed / expected, 1 / expected, quadratic)
            z = np.sign(rate.observed - 1) * np.sqrt(rate.chi_square(np.ones(gene.size)))

        log_pvalue = normal_log_pvalues(z, "two-sided")
        if self._noise.concerns_pairs:
            noise = self._noise.of_pairs(counts, genes, gene, self._first_guide + guide)
            log_rate = np.log(np.maximum(rate.observed, rate.linear / 2))
            variance = log_fold_variance(log_rate, np.sqrt(rate.variance(1)), log_pvalue, "two-sided")
            log_pvalue = noise.widened(log_pvalue, z, variance, "two-sided").log_pvalue
            quadratic = quadratic + noise.total.variance
        return np.array([rate.observed, rate.linear, quadratic, 0.0 - log_pvalue / np.log(10)])

    def _sums(self, tile: np.ndarray, gene: np.ndarray, guide: np.ndarray) -> np.ndarray:
        """For each test, its guide's sums of y, y^2, y depth and the fitted mean.

        The reference cells' sum of y follows, and their dispersion about their depths. `tile` is genes x cells.
        """
        in_reference = tile[:, self._reference].T.astype(float)
        coefficients = self._model.coefficients_of_reference(in_reference)
        expected = np.sum(self._exposures[guide] * coefficients.T[gene], axis=1)

        members = sparse.coo_array(self._members[guide])
        y = tile[gene[members.row], members.col].astype(float)
        totals = [np.bincount(members.row, term, gene.size) for term in (y, y * y, y * self._model.depth[members.col])]
        depth = self._model.depth[self._reference]
        counts = in_reference.sum(axis=0)
        squares = np.sum(in_reference**2, axis=0)
        dispersions = dispersion_by_moments(counts, depth.sum(), squares, depth @ in_reference, depth @ depth)
        return np.array([*totals, expected, counts[gene], dispersions[gene]])
