"""Shortening a Bernoulli sum for its exact tail, by merging the terms that have similar weights.

Many rare events with nearly the same weight add up to about a weighted binomial count. So a bin of terms a_i X_i is
replaced by two binomial terms that match its moments: with v = p (1 - p), they have the bin's sum of v, and the mean
and standard deviation of its a under the weights v. That keeps the variance of the sum. See "Approximations in a scan"
in docs/tails.md.

A merged sum is an array of 3 x terms, whose rows are the weights, the probabilities and the *copies*. A term's copies
are its binomial's number of draws, which may be fractional.
"""

import numpy as np

from pyspacrt.kernels.elementary import bits_of
from pyspacrt.kernels.jit import kernel, leaf_kernel, vector_kernel
from pyspacrt.kernels.tails.cgf import largest_magnitude

LEAST_BIN_CHANCE, MOST_BIN_CHANCE = 1e-6, 0.99
"""A merged term's probability is kept in this range, so that its number of copies is finite."""

_MERGING_SHIFT = 47
"""Shifting a double's bits by this leaves its exponent and five bits more. That makes 32 bins to an octave, whose
weights are within 1.6% of their middle."""
_MERGED_BINS = 32 * 24
"""The bins of each sign cover 24 octaves under the largest weight. One more bin takes all that is smaller."""
_UNLIKELY = 0.05
"""Under this, terms whose probabilities differ have the distribution of those with their mean, to about 0.1%."""
_CROWDED_SHARE = 0.04
"""A bin's two terms have false atoms. With this share of a single event, they move the tail by up to 3%."""
_TIED_SPREAD = 1e-6
"""A bin whose weights have a smaller coefficient of variation is one atom in truth, so merging it loses nothing."""
_V, _V_P, _V_A, _V_A_A = range(4)
"""The columns of a bin's moments: its sums of v, v p, v a and v a^2."""


@leaf_kernel
def put_bin(terms: np.ndarray, end: int, variance: float, chance: float, centre: float, spread: float) -> int:
    """Append a bin's two binomial terms to `terms`, which is filled up to `end`. Returns the new end.

    They have the weights `centre` - `spread` and `centre` + `spread`, and the probability `chance`. Each has as many
    copies as give it half of `variance`, the bin's sum of v.
    """
    chance = min(max(chance, LEAST_BIN_CHANCE), MOST_BIN_CHANCE)
    copies = variance / 2 / (chance - chance * chance)
    for side in (-spread, spread):
        terms[0, end] = centre + side
        terms[1, end] = chance
        terms[2, end] = copies
        end += 1
    return end


@vector_kernel
def _rough_tilt(a: np.ndarray, p: np.ndarray, s: float, variance: float) -> float:
    """A guess at the saddlepoint, for a sum with this observed value and variance.

    The usual guess is s / variance. That can be far too small if the weights over one standard deviation hold half of
    the variance or more. Those terms then make up what they can of s, and the lesser ones are tilted to reach the rest.
    """
    sd = np.sqrt(variance)
    lesser_variance = 0.0
    for i in range(a.size):
        lesser_variance += a[i] * a[i] * (p[i] - p[i] * p[i]) if a[i] <= sd else 0.0
    if not 0 < lesser_variance < variance / 2:
        return s / variance

    remaining = s
    for i in range(a.size):
        # Drawing a cell adds a (1 - p) to the sum. A large term is taken as drawn if that does not overshoot.
        if sd < a[i] < remaining + a[i] * p[i]:
            remaining -= a[i] * (1 - p[i])
    return max(s / variance, remaining / lesser_variance)


@kernel
def merged_terms(a: np.ndarray, p: np.ndarray, s: float, variance: float) -> np.ndarray:
    """The merged form (3 x terms) of the sum with the weights `a` and the probabilities `p`.

    `s` is its observed value and `variance` its variance. These terms are not merged, but listed with one copy each:
    those that may be likely under the tilt, those over one standard deviation, and those of a *crowded* bin, which
    holds much of a sum of few events.

    A first pass gives each term its bin, and adds up the bins' moments. The bins are then merged, and a second pass
    appends the terms that are listed.
    """
    t = _rough_tilt(a, p, s, variance)
    sd = np.sqrt(variance)

    # Each size of weight has two bins, one for each sign. After those comes a bin for the terms that stay apart.
    # A float's leading bits are about its logarithm, so a weight's depth under the largest takes one subtraction.
    top = bits_of(largest_magnitude(a)) >> _MERGING_SHIFT
    first_negligible = 2 * _MERGED_BINS  # This bin and the next have weights of about 0.
    apart = first_negligible + 2
    bin_of_term = np.empty(a.size, np.uint16)
    moments = np.zeros((apart + 1, 4))
    for i in range(a.size):
        depth = top - (bits_of(abs(a[i])) >> _MERGING_SHIFT)
        stays_apart = p[i] > _UNLIKELY or t * a[i] > 1 or a[i] > sd
        place = np.uint64(apart if stays_apart else 2 * min(depth, _MERGED_BINS) + (a[i] < 0))
        bin_of_term[i] = place
        v = p[i] - p[i] * p[i]
        moments[place, _V] += v
        moments[place, _V_P] += v * p[i]
        moments[place, _V_A] += v * a[i]
        moments[place, _V_A_A] += v * a[i] * a[i]

    # Merge each bin, or mark it to be listed. For rare events the sum of v is about their expected number.
    terms = np.empty((3, a.size + 2 * apart))
    is_listed = np.zeros(apart + 1, np.bool_)
    is_listed[apart] = True
    events = moments[:first_negligible, _V].sum() + moments[apart, _V]
    crowded_from = _CROWDED_SHARE * events * max(events, 1.0)
    end = 0
    for k in range(apart):
        v = moments[k, _V]
        if v > 0:
            centre = moments[k, _V_A] / v
            mean_square = moments[k, _V_A_A] / v
            spread = np.sqrt(max(mean_square - centre * centre, 0.0))
            is_crowded = k < first_negligible and v > crowded_from
            is_listed[k] = is_crowded and spread > _TIED_SPREAD * abs(centre)
            if not is_listed[k]:
                chance = moments[k, _V_P] / v
                end = put_bin(terms, end, v, chance, centre, spread)

    for i in range(a.size):
        if is_listed[bin_of_term[i]]:
            terms[0, end] = a[i]
            terms[1, end] = p[i]
            terms[2, end] = 1.0
            end += 1
    return terms[:, :end].copy()
