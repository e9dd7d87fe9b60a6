"""How step 1 keeps to its memory budget. The bytes are upper estimates, which the benchmark `loco_speed` checks."""

from pyspacrt.io.genotypes.source import MOST_CARRIERS
from pyspacrt.loco.block_regression import PRIORS
from pyspacrt.loco.job import BLOCK_SIZE, MOST_MAJOR
from pyspacrt.loco.responses import N_FOLDS
from pyspacrt.loco.segments import BYTES_A_VARIANT
from pyspacrt.scan.budget import allowance
from pyspacrt.scan.job import Resources

_MOST_TRAITS = 32
"""In a pass. Past so many, reading the genotypes again costs little beside the traits' own work."""
_BYTES_A_PIECE = 12 * MOST_CARRIERS + (16 << 20)
_PRODUCT_COPIES = 5
"""Of the folds' matrices of products."""

# These are for each sample.
_ID_BYTES = 300
_DESIGN_BYTES_A_COLUMN = 40
_NULL_MODEL_BYTES = 60
_FIT_BYTES = 300
_FIT_BYTES_A_COLUMN = 40
_STACKING_BYTES = 2200
"""One trait's features, with all the major blocks that it may have, in the copies that a Newton step makes."""
_PREDICTION_BYTES = 4 * (len(PRIORS) + 2 * MOST_MAJOR + 6)
"""One trait's in one segment, and those of the block in hand."""


def traits_and_threads(n_traits: int, n: int, width: int, n_variants: int, resources: Resources) -> tuple[int, int]:
    """The traits of a pass over the genotypes, and its threads, for `n` samples and a design of this `width`."""
    fixed = n * (_ID_BYTES + _DESIGN_BYTES_A_COLUMN * width + 8 * n_traits) + n_variants * BYTES_A_VARIANT
    products = _PRODUCT_COPIES * 4 * N_FOLDS * (BLOCK_SIZE + width + _MOST_TRAITS) ** 2
    to_scan = _BYTES_A_PIECE + products + n * (BLOCK_SIZE + 8 * width + 2 * _PREDICTION_BYTES)
    to_fit = n * (_FIT_BYTES + _FIT_BYTES_A_COLUMN * width)
    what = f"predictions for {n:,} samples"
    allowance(resources.memory, fixed, n * _STACKING_BYTES, 1, what)
    threads, spare = allowance(resources.memory, fixed, max(to_scan, to_fit), resources.threads, what)

    # A finished segment waits to be saved while the threads go on to the next.
    trait_bytes = n * (_NULL_MODEL_BYTES + (threads + 1) * _PREDICTION_BYTES)
    return min(1 + spare // trait_bytes, n_traits, _MOST_TRAITS), threads
