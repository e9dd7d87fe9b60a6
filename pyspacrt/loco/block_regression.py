"""Bayesian regressions of the traits on one block of variants, cross-validated (after Mbatchou et al. 2021).

X has the block's standardised dosages, less their fit on the covariates, and y a trait's standardised residuals. For
each fold, the other folds give the effects' posterior means b under each of the `PRIORS`, and the fold's samples get
the predictions X b. That needs only each fold's X'X and X'y, which one matrix product gives for all traits.

Arrays "by regression" have an entry for each trait and prior, with the priors of a trait together.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from pyspacrt.kernels.fits.spike_slab import allele_variances, fill_tile, posterior_means
from pyspacrt.loco.responses import Folds


class Prior(NamedTuple):
    """Of M variants, each has an effect with the probability pi, and it is then Normal(0, h^2 / (M pi))."""

    share: float
    """pi. At 1, the regression is a ridge regression."""
    heritability: float
    """h^2"""
    frequency_power: float = 0.0
    """The effect's variance is multiplied by this power of 2 f (1 - f) / _USUAL_VARIANCE. At 0 all variants explain as
    much, and at 1 all alleles do."""


PRIORS = (
    Prior(1, 0.05),
    Prior(1, 0.5),
    Prior(1, 10),
    Prior(1, 0.5, frequency_power=1),
    Prior(0.1, 0.5, frequency_power=0.5),
    Prior(0.02, 0.4),
    Prior(0.003, 0.2),
    Prior(0.0003, 0.05),
)
"""Stacking finds the blend that suits a trait, so these only need to span the architectures. The third is hardly
shrunk. Its contrast with the first two tells ancestry and families, which every block predicts, from local effects."""
IS_RIDGE = np.array([prior.share == 1 for prior in PRIORS])
_USUAL_VARIANCE = 0.3
"""Of the dosages of an array's variant."""
_SAMPLES_A_TILE = 1024
"""A tile stays in the cache, and is short enough to be summed in single precision."""
_LEAST_VARIANCE = 1e-9
"""A variant whose dosages vary less is constant."""


class Block(NamedTuple):
    """Some neighbouring variants, as `pack_variant` leaves them."""

    codes: np.ndarray
    """Variants x (rows + 1)."""
    means: np.ndarray
    variances: np.ndarray
    """These two are of the codes."""


class Responses(NamedTuple):
    """The traits of one pass over the genotypes."""

    values: np.ndarray
    """Traits x rows: y, with 0 where the trait is missing."""
    known_shares: np.ndarray
    """For each trait, the share of the rows that have it. X'X among those is taken as that share of the whole."""


class BlockRegression:
    """The fits of one block. `n_variants` is M, the number in the whole genome."""

    def __init__(self, block: Block, folds: Folds, responses: Responses, n_variants: int) -> None:
        self._block = block
        self._folds = folds
        self._size = block.means.size
        varies = allele_variances(block.variances) > _LEAST_VARIANCE
        self.n_varying = int(varies.sum())
        self._scales = np.where(varies, 1 / np.sqrt(block.variances + ~varies), 0).astype(np.float32)
        grams, scores, self._slopes = self._cross_products(responses.values)

        self.effects = self._effects_without_each_fold(grams, scores, responses.known_shares, n_variants)
        """Folds x regressions x variants: b, from the samples outside the fold."""

        # In each fold, the prediction X b has the product b'X'y with y, and the sum of squares b'X'X b.
        sparse_effects = self.two_kinds(self.effects)[:, :, 1]
        products = np.sum(sparse_effects * scores, axis=(0, 2), dtype=float)
        squares = np.sum(sparse_effects @ grams * sparse_effects, axis=(0, 2)) * responses.known_shares
        self.chi_squares = np.maximum(products, 0) ** 2 / np.maximum(squares, 1e-30)
        """For each trait, n r^2, where r is its correlation with the sparse priors' out-of-fold prediction."""

    def _effects_without_each_fold(
        self, grams: np.ndarray, scores: np.ndarray, known_shares: np.ndarray, n_variants: int
    ) -> np.ndarray:
        """`grams` and `scores` have each fold's own X'X and y'X, which are taken from those of the whole."""
        n_traits = known_shares.size
        shares = np.repeat(known_shares, len(PRIORS))
        slab_variances = np.tile(self._slab_variances(n_variants), (n_traits, 1))
        log_odds = np.tile(special.logit([prior.share for prior in PRIORS]), n_traits)
        whole_gram = grams.sum(axis=0)
        whole_scores = scores.sum(axis=0)

        by_fold = []
        for gram, fold_scores in zip(grams, scores, strict=True):
            training_scores = np.repeat(whole_scores - fold_scores, len(PRIORS), axis=0)
            by_fold.append(posterior_means(whole_gram - gram, training_scores, shares, slab_variances, log_odds))
        return np.array(by_fold)

    @staticmethod
    def two_kinds(effects: np.ndarray) -> np.ndarray:
        """From ... x regressions x variants to ... x traits x 2 x variants: the ridge priors' mean, and the others'."""
        by_prior = effects.reshape(*effects.shape[:-2], -1, len(PRIORS), effects.shape[-1])
        of_ridges = by_prior[..., IS_RIDGE, :].mean(axis=-2)
        of_sparse = by_prior[..., ~IS_RIDGE, :].mean(axis=-2)
        return np.stack([of_ridges, of_sparse], axis=-2)

    def _slab_variances(self, n_variants: int) -> np.ndarray:
        """Priors x variants. No single effect is expected to explain more than all of them."""
        relative_variances = allele_variances(self._block.variances) / _USUAL_VARIANCE
        by_prior = []
        for prior in PRIORS:
            n_causal = max(n_variants * prior.share, 1)
            by_prior.append(prior.heritability / n_causal * relative_variances**prior.frequency_power)
        return np.array(by_prior)

    def _tiles(self, below: np.ndarray) -> Iterator[tuple[int, slice, np.ndarray]]:
        """A few rows of one fold at a time: the fold, the rows, and their dosages above their values of `below`."""
        height = self._size + len(below)
        space = np.empty(height * _SAMPLES_A_TILE, np.float32)
        means = self._block.means.astype(np.float32)
        for fold, (start, stop) in enumerate(pairwise(self._folds.bounds.tolist())):
            for first in range(start, stop, _SAMPLES_A_TILE):
                rows = slice(first, min(first + _SAMPLES_A_TILE, stop))
                tile = space[: height * (rows.stop - first)].reshape(height, -1)
                fill_tile(self._block.codes, means, self._scales, first, tile)
                tile[self._size :] = below[:, rows]
                yield fold, rows, tile

    def _cross_products(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each fold's X'X and y'X, and the slopes A of the raw dosages D on the covariates' basis Q.

        The tiles give all the products among D, Q and y. Since X = D - Q A, those give X's without forming it.
        """
        basis = self._folds.basis
        of_dosages = slice(self._size)
        of_basis = slice(self._size, self._size + len(basis))
        of_traits = slice(of_basis.stop, None)
        height = of_basis.stop + len(y)
        products = np.zeros((self._folds.bounds.size - 1, height, height), np.float32)
        for fold, _, tile in self._tiles(np.vstack([basis, y])):
            products[fold] += tile @ tile.T

        slopes = products[:, of_basis, of_dosages].sum(axis=0) / np.float32(basis.shape[1])
        with_x = products[:, :, of_dosages] - products[:, :, of_basis] @ slopes
        grams = with_x[:, of_dosages] - slopes.T @ with_x[:, of_basis]
        return grams, with_x[:, of_traits], slopes

    def add_predictions(self, effects: np.ndarray, out: np.ndarray) -> None:
        """Add X b to `out`, predictions x rows. `effects` has b, as folds x predictions x variants."""
        on_dosages_and_basis = np.concatenate([effects, -effects @ self._slopes.T], axis=2)
        for fold, rows, tile in self._tiles(self._folds.basis):
            out[:, rows] += on_dosages_and_basis[fold] @ tile
