"""How much guides that do nothing differ, beyond what their cells explain. See docs/screens.md.

Each guide has its own log effect on each gene, with standard deviation tau: the gene's *noise*. The control guides
measure it. Across genes of like abundance log tau is normal: as it is, or over the gene's spread among cells, which
clones would pass on. Every unknown is averaged over, on a grid.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import logsumexp, ndtr, softmax

from pyspacrt.screen.inputs.gene_counts import GeneCounts
from pyspacrt.screen.preparation.pooled_model import PooledModel

NOISES = np.geomspace(0.004, 1.0, 17)
"""The values of tau. Each is 1.4 times the last, which is about as well as a few guides can measure it."""
_LOG_GAPS = np.log(NOISES[:, None] / NOISES)
PRIORS = np.vstack([softmax(-0.5 * (_LOG_GAPS / spread) ** 2, axis=1) for spread in (0.25, 0.5, 1.0)])
"""Candidates x NOISES: each median, with genes that are alike or that differ widely."""
FEWEST_GUIDES, MOST_GUIDES = 3, 100
"""Two guides and one held out make a check. A hundred measure tau to 7%."""
FEWEST_CELLS = 10
_GENES_A_STRATUM = 200
_OUTLYING = 9.0
"""Past this z^2 a guide counts by its logarithm, so that one with a real effect does not set a gene's noise."""
_EVIDENCE = 3.0
"""The Bayes factor at which there is noise. Screens without any give about 0.1. The estimate is shrunk by the same
evidence, so a false alarm costs little, whereas a few control guides seldom reach a larger factor."""
_STEADIEST = 0.02
"""A dispersion. Smaller estimates are noise."""
_NAMING_LEVEL = 0.01


class Deviations(NamedTuple):
    """Genes x control guides."""

    ratios: np.ndarray
    """(observed - expected) / expected, scaled to have the variance `variances` + tau^2."""
    variances: np.ndarray
    """What the cells explain, if the guide's are like the others."""
    scatters: np.ndarray
    """The same, from the guide's own cells."""

    def log_likelihoods(self, genes: np.ndarray | slice, guides: np.ndarray | list[int]) -> np.ndarray:
        """Genes x NOISES, over that of no noise."""
        squares = self.ratios[genes][:, guides].astype(float) ** 2
        variances = self.variances[genes][:, guides].astype(float)
        # The square of a sparse count's deviation is heavy-tailed, and so says less than a normal one's.
        weights = 1 / (1 + 1.5 * variances)

        def at(noise: float) -> np.ndarray:
            total = variances + noise**2
            z_squared = squares / total
            outlying_part = _OUTLYING * np.log(np.maximum(z_squared / _OUTLYING, 1))
            tempered = np.minimum(z_squared, _OUTLYING) + outlying_part
            return -0.5 * np.sum(weights * (np.log(total) + tempered), axis=1)

        return np.column_stack([at(noise) for noise in NOISES]) - at(0.0)[:, None]


def deviations(genes: GeneCounts, model: PooledModel, guides: sparse.csc_array) -> Deviations:
    """The cells are those that have a control guide, and `guides` is those cells x the guides."""
    members = sparse.csr_array(guides.T, dtype=float)
    exposures = model.exposures(guides)
    depth = model.depth
    sizes = members @ depth
    depth_shares = sizes / depth.sum()
    squared_depth_shares = members @ depth**2 / (depth @ depth)
    # The share of a guide's deviation that the fit leaves. A guide that has a batch to itself keeps none.
    leverages = np.sum(exposures @ model.inverse * exposures, axis=1) / sizes
    left = np.maximum(1 - leverages, 0)
    shrinkage = np.sqrt(np.maximum(left, 0.05))[:, None]
    is_seen = (left > 0.05)[:, None]
    freedom = max(1 - len(model.inverse) / depth.size, 0.1)
    found = Deviations(*np.zeros((3, genes.block.size, sizes.size), np.float32))
    for places, counts in genes.tiles():
        coefficients = model.coefficients(counts)
        rates = np.maximum(np.ones(depth.size) @ counts / depth.sum(), 1e-9)
        residual_squares = np.square(counts - model.means(coefficients))
        scatter = np.ones(depth.size) @ residual_squares / freedom
        # The part of the scatter that is Poisson's grows with depth, and the rest with its square.
        poisson = np.minimum(rates * depth.sum(), scatter)
        variances = np.outer(depth_shares, poisson) + np.outer(squared_depth_shares, scatter - poisson)
        expected = exposures @ coefficients
        # A linear fit can come near 0, so at least half of the gene's plain rate is used.
        scale = np.maximum(expected, np.outer(sizes, rates) / 2)
        ratios = (members @ counts - expected) / scale / shrinkage
        is_usable = is_seen & (variances > 0)
        found.ratios[places] = np.where(is_usable, ratios, 0).T
        found.variances[places] = np.where(is_usable, variances / scale**2, 1e9).T
        found.scatters[places] = (members @ residual_squares / scale**2).T
    return found


def _strata_by_abundance(means: np.ndarray) -> np.ndarray:
    """Equal strata of the expressed genes, from the most abundant down. Genes without a count join the last."""
    expressed = max(int(np.count_nonzero(means)), 1)
    ranks = np.argsort(np.argsort(-means, kind="stable"))
    count = max(expressed // _GENES_A_STRATUM, 1)
    return np.minimum(ranks, expressed - 1) * count // expressed


@dataclass(frozen=True)
class GuideNoise:
    """What a test needs to allow for the noise."""

    deviations: Deviations
    log_likelihoods: np.ndarray
    """Genes x NOISES, from all the control guides."""
    strata: np.ndarray
    """For each gene."""
    steps: np.ndarray
    """How many places of NOISES each gene's spread among cells is above a typical gene's."""

    @classmethod
    def from_controls(cls, found: Deviations, means: np.ndarray, dispersions: np.ndarray) -> "GuideNoise":
        """`means` and `dispersions` are those of the genes' counts."""
        runs = np.array_split(np.arange(means.size), 1 + means.size // 1000)
        guides = np.arange(found.ratios.shape[1])
        log_likelihoods = np.vstack([found.log_likelihoods(genes, guides) for genes in runs])
        log_spreads = np.log(np.maximum(dispersions, _STEADIEST)) / 2
        # A sparse gene's dispersion is poorly known, and weighs less.
        typical = np.average(log_spreads, weights=np.minimum(means, 1) + 1e-9)
        steps = np.rint((log_spreads - typical) / _LOG_GAPS[1, 0]).astype(int)
        return cls(found, log_likelihoods, _strata_by_abundance(means), steps)

    def _evidence(self, genes: np.ndarray | slice, log_likelihoods: np.ndarray) -> np.ndarray:
        """Genes x candidates: the log Bayes factors against no noise. PRIORS come twice, the second time scaled."""
        top = log_likelihoods.max(axis=1, keepdims=True)
        likelihoods = np.exp(log_likelihoods - top)
        scaled = np.take_along_axis(likelihoods, self._scaled_places(genes), axis=1)
        averaged = np.hstack([likelihoods @ PRIORS.T, scaled @ PRIORS.T])
        return top + np.log(averaged + 1e-300)

    def _scaled_places(self, genes: np.ndarray | slice) -> np.ndarray:
        """Genes x NOISES: where each of a typical gene's values lies for this one."""
        return np.clip(np.arange(NOISES.size) + self.steps[genes, None], 0, NOISES.size - 1)

    def is_evident(self) -> bool:
        count = self.strata.max() + 1
        totals = np.zeros((count, 2 * len(PRIORS)))
        np.add.at(totals, self.strata, self._evidence(slice(None), self.log_likelihoods))
        return bool(logsumexp(totals) - np.log(totals.size) > np.log(_EVIDENCE))

    def chances(self, genes: np.ndarray, held_out: list[int]) -> np.ndarray:
        """Genes x NOISES: the posterior probabilities, from all the control guides but these."""
        found = np.empty((genes.size, NOISES.size))
        for stratum in np.unique(self.strata[genes]):
            peers = np.flatnonzero(self.strata == stratum)
            log_likelihoods = self.log_likelihoods[peers]
            if held_out:
                log_likelihoods = log_likelihoods - self.deviations.log_likelihoods(peers, held_out)
            evidence = self._evidence(peers, log_likelihoods)
            asked = self.strata[genes] == stratum
            places = np.searchsorted(peers, genes[asked])
            # A gene's prior comes from the other genes of its stratum.
            candidates = softmax(evidence.sum(axis=0) - evidence[places], axis=1)
            plain, scaled = np.hsplit(candidates, 2)
            priors = plain @ PRIORS
            rows = np.arange(places.size)[:, None]
            np.add.at(priors, (rows, self._scaled_places(genes[asked])), scaled @ PRIORS)
            found[asked] = softmax(np.log(priors + 1e-300) + log_likelihoods[places], axis=1)
        return found

    def real_effects(self) -> list[tuple[int, int]]:
        """The guides that differ from the others by more than noise and cells allow, each with its clearest gene."""
        ratios, variances, scatters = self.deviations
        # One wild cell raises its guide's own scatter, and so cannot get it named.
        variances = np.maximum(variances, scatters)
        limit = _NAMING_LEVEL / max(int(np.count_nonzero(ratios)), 1)
        is_candidate = 2 * ndtr(-np.abs(ratios) / np.sqrt(variances)) < limit
        named = []
        for guide in np.flatnonzero(is_candidate.any(axis=0)).tolist():
            genes = np.flatnonzero(is_candidate[:, guide])
            with_noise = variances[genes, guide, None] + NOISES**2
            z = np.abs(ratios[genes, guide, None]) / np.sqrt(with_noise)
            p_values = np.sum(self.chances(genes, [guide]) * 2 * ndtr(-z), axis=1)
            if p_values.min() < limit:
                named.append((guide, int(genes[p_values.argmin()])))
        return named


class PairNoise(NamedTuple):
    """The noise as each of some tests has it."""

    shares: np.ndarray
    """Of tau^2, which each test's effect has."""
    chances: np.ndarray
    """Rows of probabilities of NOISES."""
    places: np.ndarray
    """Each test's row of those."""

    @property
    def variance(self) -> np.ndarray:
        return self.shares * (self.chances @ NOISES**2)[self.places]


@dataclass(frozen=True)
class TargetNoise:
    """The noise as each target has it."""

    noise: GuideNoise
    shares: np.ndarray
    """For each target, the share of tau^2 that is left in its mean over its guides, and in its controls'."""
    held_out: dict[int, list[int]]
    """A target that is made of control guides is judged by the others."""
    control_guides: sparse.csc_array
    """Cells x the guides that gave the estimate."""

    def of_pairs(self, genes: np.ndarray, gene: np.ndarray, target: np.ndarray) -> PairNoise:
        """`gene` has each pair's place in `genes`."""
        tables = [self.noise.chances(genes, [])]
        rows = gene.copy()
        controls = np.flatnonzero(np.isin(target, list(self.held_out)))
        for unit in np.unique(target[controls]).tolist():
            pairs = controls[target[controls] == unit]
            rows[pairs] = sum(map(len, tables)) + np.arange(pairs.size)
            tables.append(self.noise.chances(genes[gene[pairs]], self.held_out[unit]))
        return PairNoise(self.shares[target], np.vstack(tables), rows)

    def of_response(self, response: np.ndarray, target: int) -> np.ndarray:
        """The probabilities of NOISES for a response with unit variance in each cell, such as a gene set's."""
        every = np.arange(self.control_guides.shape[1])
        guides = self.control_guides[:, np.setdiff1d(every, self.held_out.get(target, []))]
        sizes = np.diff(guides.indptr)
        means = guides.T @ response / sizes
        leverages = sizes / max(sizes.sum(), sizes.max() + 1)
        centred = (means - np.average(means, weights=sizes)) / np.sqrt(1 - leverages)
        found = Deviations(centred[None], 1 / sizes[None], centred[None])
        (log_likelihoods,) = found.log_likelihoods(slice(None), np.arange(sizes.size))
        return softmax(np.log(PRIORS.mean(axis=0)) + log_likelihoods)


def measuring_guides(cells_by_guide: sparse.csc_array, is_control: np.ndarray) -> np.ndarray:
    """The control guides that have enough cells to measure the noise."""
    sizes = np.diff(cells_by_guide.indptr) * is_control
    chosen = np.sort(np.argsort(-sizes, kind="stable")[:MOST_GUIDES])
    return chosen[sizes[chosen] >= FEWEST_CELLS]


def noise_shares(
    cells_by_guide: sparse.csc_array,
    guides_by_target: sparse.csc_array,
    controls: np.ndarray | None,
    is_control: np.ndarray,
) -> np.ndarray:
    """For each target, the share of tau^2 that is left in its mean over its guides, and in its control cells'."""
    shares = _common_guide_chances(cells_by_guide, guides_by_target)
    if controls is None:
        return shares
    return shares + _common_guide_chances(
        sparse.csc_array(cells_by_guide[controls]), sparse.csc_array(is_control[:, None] * 1.0)
    )


def _common_guide_chances(cells_by_guide: sparse.csc_array, guides_by_target: sparse.csc_array) -> np.ndarray:
    """For each target, about the chance that two of its cells have a guide in common."""
    sizes = np.diff(cells_by_guide.indptr).astype(float)
    cells = np.diff((cells_by_guide @ guides_by_target).tocsc().indptr)
    return sizes**2 @ guides_by_target / np.maximum(cells * (sizes @ guides_by_target), 1)
