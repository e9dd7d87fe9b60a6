"""Step 1 as a job: each segment of the genome gives every trait its out-of-fold predictions.

A segment's stored arrays, for one trait, are:

    sums           priors x rows: the predictions of all its blocks, added up
    major          major blocks x 2 x rows: those blocks' own predictions, under the two kinds of prior
    chi_squares    for each major block, its strength

A *major* block predicts the trait well by itself. Its neighbours may see the same locus through linkage, and the sum
then counts that locus several times, so stacking gives each such block weights of its own. The first segment also
stores what stacking needs of the trait, so that `pyspacrt merge` needs no inputs.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyspacrt._checks import InputError
from pyspacrt.io.genotypes.chosen_blocks import fingerprints
from pyspacrt.kernels.fits.spike_slab import pack_variant
from pyspacrt.loco.block_regression import PRIORS, Block, BlockRegression, Responses
from pyspacrt.loco.responses import Folds, Response
from pyspacrt.loco.segments import Segment, Segments
from pyspacrt.scan.job import Job, Part

BLOCK_SIZE = 512
"""The most variants in one regression. The time a variant grows with it, and linkage across blocks' ends shrinks."""
MOST_MAJOR = 6
"""For one trait, in one segment."""
_MAJOR_CHI_SQUARE = 30
_MAJOR_SHARE = 0.001
"""A major block has this n r^2 and this r^2. Weights of its own cost it about 2 of the first."""


@dataclass(frozen=True)
class _Shared:
    folds: Folds
    n_file: int
    n_variants: int
    traits: list[Response | str]
    """A trait whose null model failed stands as its name."""


class _Major(NamedTuple):
    chi_square: float
    predictions: np.ndarray
    """2 x rows."""


def loco_job(segments: Segments, folds: Folds, n_file: int, traits: list[Response | str], threads: int) -> Job:
    """Each trait is a panel, so that a run can resume with another number of traits in a pass."""
    shared = _Shared(folds, n_file, segments.n_variants, traits)
    return Job(_predict_segment, shared, segments.count, segments.reader(), threads)


def _predict_segment(shared: _Shared, segment: Segment) -> list[Part]:
    folds = shared.folds
    places = folds.places(shared.n_file)
    fitted = [trait for trait in shared.traits if isinstance(trait, Response)]
    stored, n_varying = _predictions(shared, segment, fitted, places) if fitted else ([], 0)
    if segment.number == 0:
        for trait, arrays in zip(fitted, stored, strict=True):
            arrays |= _for_stacking(trait, folds, places)

    facts = pd.DataFrame({"chromosome": [segment.chromosome], "n_variants": [n_varying]})
    of_fitted = iter(stored)
    return [Part(facts, np.zeros(1, int), {} if isinstance(trait, str) else next(of_fitted)) for trait in shared.traits]


def _predictions(
    shared: _Shared, segment: Segment, traits: list[Response], places: np.ndarray
) -> tuple[list[dict[str, np.ndarray]], int]:
    """The module's arrays for each trait, and the number of the segment's variants that vary."""
    n_rows = shared.folds.samples.size
    sizes = np.array([trait.samples.size for trait in traits])
    responses = Responses(np.array([trait.standardised(places, n_rows) for trait in traits]), sizes / n_rows)
    least_chi_squares = np.maximum(_MAJOR_CHI_SQUARE, _MAJOR_SHARE * sizes)

    sums = np.zeros((len(traits) * len(PRIORS), n_rows), np.float32)
    major: list[list[_Major]] = [[] for _ in traits]
    n_varying = 0
    for block in _blocks(segment, places, n_rows):
        regression = BlockRegression(block, shared.folds, responses, shared.n_variants)
        regression.add_predictions(regression.effects, sums)
        n_varying += regression.n_varying

        with_major = np.flatnonzero(regression.chi_squares > least_chi_squares)
        for trait, pair in zip(with_major, _own_predictions(regression, with_major, n_rows), strict=True):
            candidates = [*major[trait], _Major(regression.chi_squares[trait], pair.copy())]
            major[trait] = sorted(candidates, key=attrgetter("chi_square"))[-MOST_MAJOR:]

    stored = []
    for of_trait, blocks in zip(sums.reshape(len(traits), -1, n_rows), major, strict=True):
        pairs = np.array([block.predictions for block in blocks], np.float32).reshape(-1, 2, n_rows)
        chi_squares = np.array([block.chi_square for block in blocks])
        stored.append({"sums": of_trait, "major": pairs, "chi_squares": chi_squares})
        blocks.clear()  # So that only one trait's are held twice.
    return stored, n_varying


def _own_predictions(regression: BlockRegression, traits: np.ndarray, n_rows: int) -> np.ndarray:
    """Traits x 2 x rows: one block's predictions of these traits, under the two kinds of prior."""
    own = np.zeros((2 * traits.size, n_rows), np.float32)
    if traits.size:
        effects = regression.two_kinds(regression.effects)[:, traits]
        regression.add_predictions(effects.reshape(len(effects), len(own), -1), own)
    return own.reshape(-1, 2, n_rows)


def _blocks(segment: Segment, places: np.ndarray, n_rows: int) -> Iterator[Block]:
    """The segment's variants, in blocks of equal size. Each overwrites the last."""
    n_variants = segment.fingerprints.size
    size = math.ceil(n_variants / math.ceil(n_variants / BLOCK_SIZE))
    block = Block(np.empty((size, n_rows + 1), np.uint8), np.empty(size), np.empty(size))
    filled = 0
    for genotypes in segment.genotypes:
        for piece in genotypes.pieces():
            for k in np.flatnonzero(np.isin(fingerprints(piece.variants), segment.fingerprints)).tolist():
                base = piece.genotypes.base[k]
                if np.isnan(base):
                    raise InputError(f"Variant {piece.variants[k].id!r} has a dosage outside 0 to 2.")
                moments = pack_variant(*piece.genotypes.carriers(k), base, places, block.codes[filled])
                block.means[filled], block.variances[filled] = moments
                filled += 1
                if filled == size:
                    yield block
                    filled = 0
    if filled:
        yield Block(*(array[:filled] for array in block))


def _for_stacking(trait: Response, folds: Folds, places: np.ndarray) -> dict[str, np.ndarray]:
    """The trait's rows, in rising order, with each one's fold, place in the genotype file, score and curve."""
    order = np.argsort(places[trait.samples])
    rows = places[trait.samples][order]
    arrays = {
        "rows": rows,
        "fold": np.searchsorted(folds.bounds, rows, "right") - 1,
        "samples": trait.samples[order],
        "score": trait.score[order],
        "family": np.array(trait.family),
    }
    if trait.curve is not None:
        arrays |= {"variance": trait.curve.variance[order], "shape": trait.curve.shape[order]}
    return arrays
