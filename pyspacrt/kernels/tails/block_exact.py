"""The exact tails of a block of sums, most by Fourier inversion over a short band of frequencies.

    P(S >= s) = exp(K(t) - t s) E,    E = (1 / P) sum_k phi(w_k) / (t + i w_k),    w_k = 2 pi k / P,

where phi is the characteristic function of S - s under the tilt t. The many small terms blur the sum, so phi dies out
early, and only a short band of the w_k matters. This module finds that band from a bound on |phi|. `block_tilt` chooses
t and the period P, and `block_inversion` adds up the sum. Sums that too few terms blur go to `few_values` or
`few_events`, or are blurred by a slight normal term. docs/tails.md says what the bounds rest on.
"""

import math

import numpy as np

from pyspacrt.kernels.elementary import exp
from pyspacrt.kernels.jit import kernel, vector_kernel
from pyspacrt.kernels.tails.block_inversion import MOST_FREQUENCIES, Band, inverted
from pyspacrt.kernels.tails.block_saddlepoint import IN_THIRD, jumps, sd_and_lyapunov_ratio
from pyspacrt.kernels.tails.block_tilt import Tilt, chosen_tilt, shortest_period
from pyspacrt.kernels.tails.cgf import largest_magnitude
from pyspacrt.kernels.tails.characteristic import fourier_transform
from pyspacrt.kernels.tails.few_events import few_events_tail
from pyspacrt.kernels.tails.few_values import few_values_tail
from pyspacrt.kernels.tails.saddlepoint import find_root
from pyspacrt.kernels.tails.split import OVERSHOOT, Fineness, Sum, log_chernoff, split_at_root, stretch

EXACT = np.dtype(
    [
        ("log_tail", float),  # NaN if there is no short band; minus infinity if it is surely under the floor
        ("log_bound", float),  # Chernoff's
        ("error", float),  # relative: from the sum over frequencies, and from the errors in the cumulants
        ("atoms", float),  # relative: what steps too fine for the band could add or take away
        ("argument", float),  # the largest |t a| at which a term's law was needed
    ]
)
_ERROR = 2e-4
"""Each of four approximations may add this relative error: the two aliases, the band's end, and the series."""
_LEAST_EVENTS = 6.0
"""If fewer events than this are expected, the chance of none keeps phi from dying out, so no short band is sought
first."""

_ROOT_SMALL = 0.7
_ROOT_BIN_WIDTH = 0.02
"""These two are the `Fineness` of the split on which the saddlepoint is found."""
_LEAST_Z = 0.01
"""That split is made for at least this many standard deviations, since `split_at_root` needs s > 0."""
_LARGEST_ARGUMENT = 1e7
"""A tilt that takes |t a| this far is refused. On the edge of the support the tilt grows without end, and K(t) - t s is
lost to rounding."""

_GRID_SIZES = (1 << 10, 1 << 13)
"""The bound on |phi| is computed on grids of at least these numbers of cells, which are tried in this order."""
_MOST_DOUBLINGS = 4
"""A steep tilt gives weight to higher frequencies, and so doubles a grid's cells up to this many times."""
_CUTOFFS = 3
_CUTOFF_RATIO = 8
"""On each grid the bound is tried with so many cutoffs on the jumps' sizes, each this many times smaller."""
_TABLE_BAND = 512
"""Without a short band, a sum of tables takes this many times 1 / sd + t as its band's end."""
_BLURRED_CHECKED_TO = 160.0
"""A blurred band's `checked_to` is this many times 1 / sd + t. With this, atoms could hold 2% of a smooth tail."""
_BLURRED_MARGIN = 1.2
"""It is also at least this multiple of what an earlier pass found that atoms need."""
_BLURS_A_BAND = 3.5
"""A blurred band ends at this frequency over the blur's standard deviation, where the blur leaves 0.2% of phi."""

_MOST_PASSES = 4
_FAR_SMALLER = 5
"""An inversion is repeated if E proves this many times smaller than the guess that set its tolerances."""


@vector_kernel
def _smoothing_terms(sizes: np.ndarray, rates: np.ndarray, cutoff: float) -> tuple[float, float]:
    """Lower the cutoff until the jumps under it have a standard deviation of twice the cutoff or more, or are none.

    Returns the cutoff, and that standard deviation. No one of those jumps dominates their sum, so it is nearly normal.
    """
    while True:
        variance = 0.0
        for i in range(sizes.size):
            variance += rates[i] * sizes[i] ** 2 if abs(sizes[i]) <= cutoff else 0.0
        sd = math.sqrt(variance)
        if not 0 < variance < 4 * cutoff**2:
            return cutoff, sd
        cutoff = min(cutoff, sd) / 2


@vector_kernel
def envelope(sizes: np.ndarray, rates: np.ndarray, cutoff: float, spread: float, size: int) -> np.ndarray:
    """A bound on |phi| at the frequencies w = k / `spread`, for k under size / 4.

    It is exp(-sum d (1 - cos w x)), over the `jumps` whose sizes x are up to `cutoff`, with their rates d. The sizes
    are rounded to a periodic grid of `size` cells, a power of two, so that one FFT gives all the sums of d cos w x.
    """
    grid = np.zeros(size)
    cells_per_unit = size / (2 * np.pi * spread)
    for i in range(sizes.size):
        if abs(sizes[i]) <= cutoff:
            cell = np.int64(np.rint(sizes[i] * cells_per_unit))
            grid[np.uint64(cell & (size - 1))] += rates[i]
    spectrum = fourier_transform(grid)
    bounds = np.empty(size // 4)
    for k in range(bounds.size):
        bounds[k] = exp(spectrum[k].real - spectrum[0].real)
    return bounds


@kernel
def _band_end(bounds: np.ndarray, depth: float, allowed: float) -> tuple[int, float]:
    """The place in an `envelope` past which phi adds less than `allowed` to E, and the most that it adds there.

    `depth` is the tilt t in the envelope's unit of frequency. Place k stands for about |phi| / (pi |depth + i k|) of E,
    and twice that is counted.
    """
    last = bounds.size - 1
    neglected = 0.0
    while last > 1:
        added = bounds[last] * (2 / np.pi) / math.sqrt(depth**2 + last**2)
        if neglected + added >= allowed:
            break
        neglected += added
        last -= 1
    return last, neglected


@kernel
def _short_band(whole: Sum, t: float, allowed: float, check_to: float) -> Band:
    """A band outside which phi adds under `allowed` to E, checked up to about the frequency `check_to` or further.

    A band is short if it takes under a quarter of the frequencies that were checked. A long one means narrow peaks,
    which the smaller terms alone, or else a finer grid, resolve better. If none is short, the envelope is empty.
    """
    sizes, rates = jumps(whole, t)
    is_true_bound = whole.terms.table_of.size == 0
    for least_size in _GRID_SIZES:
        cutoff = largest_magnitude(sizes)
        for _ in range(_CUTOFFS):
            cutoff, sd = _smoothing_terms(sizes, rates, cutoff)
            if not sd > 0:
                break
            # A steep tilt makes the step decay quickly, and so gives weight to higher frequencies.
            doublings = min(int(math.log2(1.4 + 1.4 * t * sd)), _MOST_DOUBLINGS)
            size = least_size << doublings
            while size < min(4 * check_to * sd, MOST_FREQUENCIES):
                size *= 2
            bounds = envelope(sizes, rates, cutoff, sd, size)
            last, neglected = _band_end(bounds, t * sd, allowed)
            if last < bounds.size // 4:
                # For tables the envelope is only an estimate, so no frequency within the band is skipped.
                within = bounds[: last + 2] if is_true_bound else np.ones(last + 2)
                return Band(within, sd, bounds.size / sd, neglected, 0.0)
            cutoff /= _CUTOFF_RATIO
    return Band(np.ones(0), 1.0, 1.0, 0.0, 0.0)


@kernel
def _blurred_band(whole: Sum, tilt: Tilt, allowed: float, check_to: float) -> Band:
    """As `_short_band`, for a sum with too few small terms. A normal term, the blur, is added to make phi die out.

    An atom under the blur could move the tail by density x blur x sqrt(pi / 2). The blur is set so that this equals
    density x pi / checked_to, which is what any band reports for its atoms.
    """
    checked_to = max(_BLURRED_CHECKED_TO * (1 / tilt.sd + tilt.t), _BLURRED_MARGIN * check_to)
    blur = math.sqrt(2 * np.pi) / checked_to
    length = int(_BLURS_A_BAND * tilt.sd / blur) + 2
    if 4 * length > MOST_FREQUENCIES:
        return Band(np.ones(length), tilt.sd, checked_to, 0.0, blur)

    # Terms of many sizes often end the band well before the blur does.
    sizes, rates = jumps(whole, tilt.t)
    size = 4 << math.ceil(math.log2(length))
    bounds = envelope(sizes, rates, np.inf, tilt.sd, size)[:length]
    for k in range(length):
        bounds[k] *= exp(-0.5 * (k * blur / tilt.sd) ** 2)
    last, neglected = _band_end(bounds, tilt.t * tilt.sd, allowed)
    return Band(bounds[: last + 2], tilt.sd, checked_to, neglected, blur)


@kernel
def _invert_upper_tail(
    whole: Sum,
    detailed: Sum,
    s: float,
    sd: float,
    floor: float,
    cumulant_errors: np.ndarray,
    most_atoms: float,
    may_blur: bool,
    out: np.void,
) -> None:
    """Fill the EXACT record `out` with P(S >= s), by Fourier inversion. Its log tail stays NaN if that fails.

    `whole` and `detailed` are the same sum, whose standard deviation is `sd`. The first has short tables with the right
    K(t), and the second long ones with the right phi. Counts without a short band fail, unless they `may_blur`.
    The other arguments are as for `block_exact_tails`.
    """
    out["log_tail"] = out["error"] = np.nan

    # The saddlepoint, or 0 if s is not positive; and Chernoff's bound there.
    fineness = Fineness(_ROOT_SMALL, _ROOT_BIN_WIDTH)
    parts, beyond_root, log_bound = split_at_root(whole, max(s, _LEAST_Z * sd), sd, floor, fineness)
    has_root = beyond_root < np.inf
    root = 0.0
    curvature = sd * sd
    if s > 0 and log_bound >= floor and has_root:
        root, curvature = find_root(parts.listed, parts.series, s, beyond_root / OVERSHOOT)
        log_bound = log_chernoff(parts, root, s)
    largest_weight = largest_magnitude(whole.terms.weights)
    out["log_bound"] = log_bound
    out["argument"] = root * largest_weight
    if log_bound < floor:
        out["log_tail"] = -np.inf
        out["error"] = 0.0
    if not (log_bound >= floor and has_root and curvature > 0):
        return

    parts, tilt = chosen_tilt(whole, parts, s, root, math.sqrt(curvature))
    out["argument"] = tilt.t * largest_weight
    if not out["argument"] < _LARGEST_ARGUMENT:
        return

    # Errors are allowed in proportion to E, which is first guessed as a normal law's: about 1 / (sqrt(2 pi) t sd) far
    # out. A pass is repeated if E proves far smaller, or if atoms need a look at higher frequencies.
    depth = tilt.t * tilt.sd
    guess = 0.4 / (1 + depth)
    check_to = 0.0
    for _ in range(_MOST_PASSES):
        allowed = _ERROR * guess
        band = _short_band(whole, tilt.t, allowed, check_to)
        if band.envelope.size == 0 and whole.terms.table_of.size:
            # For a table the band is an estimate in any case, and no other route is affordable for a long one.
            length = int(_TABLE_BAND * (1 + depth))
            band = Band(np.ones(length), tilt.sd, length / tilt.sd, 0.0, 0.0)
        elif band.envelope.size == 0:
            if not may_blur:
                return
            band = _blurred_band(whole, tilt, allowed, check_to)

        period = shortest_period(whole, parts, s, tilt, allowed)
        estimate, error, atoms = inverted(detailed, s, tilt.t, band, period, allowed, cumulant_errors)
        if estimate < guess / _FAR_SMALLER:
            guess = max(estimate, allowed)
            continue
        if estimate > 0:
            out["log_tail"] = math.log(estimate) + tilt.log_scale
            out["error"] = error / estimate
            out["atoms"] = atoms / estimate

        has_looked_higher = check_to > 0
        # Terms that stand in for others do not place the observed sum finely enough for less blur.
        must_keep_blur = band.blur > 0 and cumulant_errors[IN_THIRD] > 0
        atoms_matter = atoms > most_atoms * estimate
        if has_looked_higher or must_keep_blur or not atoms_matter:
            return
        check_to = band.checked_to * atoms / (most_atoms * estimate)


@kernel
def block_exact_tails(
    block: Sum,
    detailed: Sum,
    third_moments: np.ndarray,
    spans: np.ndarray,
    z: np.ndarray,
    signs: np.ndarray,
    floors: np.ndarray,
    cumulant_errors: np.ndarray,
    most_atoms: float,
    out: np.ndarray,
) -> None:
    """Fill `out` with an EXACT record for each sum j, of P(signs[j] S >= z[j] sd).

    The first of these methods that applies is used:

    1. enumeration, for counts with a few distinct weights;
    2. inversion over a short band;
    3. convolution on a grid, for counts without such a band, which have few events;
    4. inversion under a slight normal blur.

    Parameters
    ----------
    block, third_moments, spans, cumulant_errors
        As for `block_saddlepoints`.
    detailed
        The same terms as `block`, with tables that keep their fine structure.
    z, signs
        For each sum, the cutoff in standard deviations, and 1 or -1.
    floors
        For each sum. A log tail that is surely under its floor may be only bounded.
    most_atoms
        Where steps too fine to see could hold more than this share of a tail, higher frequencies are searched for them.
    """
    for j in range(z.size):
        first, last = spans[j, 0], spans[j, 1]
        whole = stretch(block, first, last, signs[j])
        in_detail = stretch(detailed, first, last, signs[j])
        sd, _ = sd_and_lyapunov_ratio(whole, third_moments[first:last])
        s = z[j] * sd
        errors = cumulant_errors[j]
        found = out[j]
        found["log_tail"] = found["error"] = np.nan
        is_table = whole.terms.table_of.size > 0
        # Terms that stand in for others do not place the observed sum finely enough for its ties.
        can_count_ties = errors[IN_THIRD] == 0

        if can_count_ties and not is_table:
            tail = few_values_tail(whole.terms, s)
            if tail > 0:
                found["log_tail"] = math.log(tail)
                found["error"] = _ERROR
                continue

        # The variances of rare events add up to about their expected number.
        if is_table or whole.reach > 1 or whole.terms.first[0].sum() > _LEAST_EVENTS:
            _invert_upper_tail(whole, in_detail, s, sd, floors[j], errors, most_atoms, False, found)
            if is_table or not np.isnan(found["log_tail"]):
                continue

        # A sum that suits the convolution, but whose ties cannot be counted, is left as NaN for a finer route.
        tail, from_grid = few_events_tail(whole.terms, s, can_count_ties)
        if not tail > 0:
            _invert_upper_tail(whole, in_detail, s, sd, floors[j], errors, most_atoms, True, found)
        elif can_count_ties:
            found["log_tail"] = math.log(tail)
            found["error"] = _ERROR
            found["atoms"] = from_grid
