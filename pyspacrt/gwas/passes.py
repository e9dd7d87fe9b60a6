"""How a GWAS keeps to its memory budget: how many traits share a pass over the genotypes, and on how many cores.

A run takes

    fixed + traits * (a model + threads * a block's rows) + threads * working space + helpers * a helper

The bytes here are upper estimates, which `python -m validation cohort_memory` holds against measured peaks.
"""

from typing import NamedTuple

from pyspacrt.gwas.null_models.all_traits import NullModels
from pyspacrt.io.genotypes.source import LARGEST_BLOCK, MOST_CARRIERS
from pyspacrt.scan.budget import BYTES_A_HELPER, allowance
from pyspacrt.scan.job import Resources

PANEL = 16
"""So many traits' rows of a block are stored together. A pass takes whole panels, so the files never depend on it."""
_ROWS_A_BLOCK = 1 << 17
"""A block has about this many rows of results at most: one for each variant and trait."""
_FEWEST_VARIANTS = 256
"""A block may have this many variants, however many traits there are."""

_BYTES_A_ROW = 450
"""Of a block, while it is turned into a table."""
_BYTES_A_CARRIER = 12
_SAMPLES_A_CARRIER = 8
"""A piece of the genotypes is taken to list at most one in so many of a full block's calls."""
_BYTES_A_TALLY = 50_000
"""For one trait."""
_BYTES_TO_WRITE = 48 << 20
"""The writers of tables and plots."""
_MOST_TERM_BYTES = 40 << 20
"""A few variants' terms for all samples."""

# These are for each sample.
_ID_BYTES = 150
_DESIGN_BYTES_A_COLUMN = 12
"""The shared design, in both precisions."""
_FIT_BYTES = 300
_FIT_BYTES_A_COLUMN = 40
_TERM_BYTES = 4000


def variants_a_block(traits: int, is_truncated: bool) -> int:
    """The most variants that a block may have. A run that `max_p` truncates keeps few rows, so needs no limit."""
    if is_truncated:
        return LARGEST_BLOCK
    variants = max(_ROWS_A_BLOCK // traits, _FEWEST_VARIANTS)
    return min(variants, LARGEST_BLOCK)


class Schedule(NamedTuple):
    traits: int
    """In one pass."""
    threads: int
    helpers: int
    """So many of the threads have a process of their own."""


def schedule(nulls: NullModels, n: int, rows: int, held: int, resources: Resources, least: int = PANEL) -> Schedule:
    """Spend the budget on threads, then on more traits a pass, and then on helper processes.

    Cores come first, since they speed up every test, and a pass's traits share only the reading. `n` is the number of
    genotyped samples, `rows` is how many of a block's rows each trait holds at once, and `held` is the caller's bytes.
    A pass has a multiple of `least` traits, or else all of them. It raises InputError if not even that many fit.
    """
    n_traits = len(nulls.names)
    least = min(least, n_traits)
    design_bytes = n * _DESIGN_BYTES_A_COLUMN * nulls.width
    fixed_bytes = held + n * _ID_BYTES + design_bytes + _BYTES_A_TALLY * n_traits
    model_bytes = n * nulls.bytes_a_sample
    result_bytes = rows * _BYTES_A_ROW + _BYTES_A_TALLY  # for one trait, on one thread

    # The threads, with the smallest pass.
    what = f"{least} {'trait' if least == 1 else 'traits'} of {n:,} samples"
    if least < n_traits:
        what += " at a time"
    thread_bytes = _bytes_a_thread(nulls, n, rows, least * result_bytes)
    threads, spare = allowance(
        resources.memory, fixed_bytes + least * model_bytes, thread_bytes, resources.threads, what
    )

    # More traits: all the rest if they fit, and else a multiple of `least`.
    trait_bytes = model_bytes + threads * result_bytes
    affordable = spare // trait_bytes
    more_traits = n_traits - least
    if more_traits > affordable:
        more_traits = affordable // least * least
    spare -= more_traits * trait_bytes
    traits_a_pass = least + more_traits

    if resources.client is not None:
        helpers = 0
    elif resources.memory is None:
        helpers = threads - 1
    else:
        # A helper maps the models, but builds for itself what they build on demand.
        helper_bytes = BYTES_A_HELPER + design_bytes + traits_a_pass * model_bytes
        helpers = min(spare // helper_bytes, threads - 1)
    return Schedule(traits_a_pass, threads, helpers)


def _bytes_a_thread(nulls: NullModels, n: int, rows: int, result_bytes: int) -> int:
    """One thread's working space: the most that it takes to fit a trait, to scan a block, or to write the results.

    `result_bytes` is what a block's results take in the smallest pass.
    """
    to_fit = n * (_FIT_BYTES + _FIT_BYTES_A_COLUMN * nulls.width)

    carriers = min(MOST_CARRIERS, n * LARGEST_BLOCK // _SAMPLES_A_CARRIER)
    piece_bytes = _BYTES_A_CARRIER * carriers
    # Beside a piece: its recoded copy, a few variants' terms for all samples, or the next chromosome's fit.
    term_bytes = min(_MOST_TERM_BYTES, n * _TERM_BYTES)
    to_refit = to_fit if nulls.refits else 0
    to_scan = piece_bytes + max(piece_bytes, term_bytes, to_refit) + result_bytes

    to_write = len(nulls.names) * rows * _BYTES_A_ROW + _BYTES_TO_WRITE
    return max(to_fit, to_scan, to_write)
