"""Every threshold of the choice among the normal, saddlepoint and exact tails. `criteria` and `ladder` apply them.

The studies named beside them are run by `python -m validation`. See "The checked tail" in docs/tails.md.

Four terms recur:

- The *level* is the p-value under which a tail must be right: within 10% of the exact one. It is 0.01 by default.
- A sum's *skew* is its Lyapunov ratio, sum E|X|^3 / sd^3, over its centred terms X. It is about one over the root of
  the number of events that decide the sum.
- The *error scale* is skew (1 + |z|), the order of the saddlepoint's relative error (Theorem 1 of Niu et al.).
- A run *is checking* under the tail "checked", which is the default, and under the stricter "auto" and "exact".
"""

import math

# When a p-value could be small.

NORMAL_BELOW = 2.0
"""Under this |z| a p-value stays normal unless it could be small. It is SPAtest's and SAIGE's cutoff."""
NORMAL_BELOW_IN_WINDOWS = 2.5
"""The same for the pairs of a QTL study, where only a window's least p-values count. It is the z of MARGIN times the
level, and leaves about a quarter as many to climb."""
MARGIN = 1.25
"""A p-value within this factor of the level may be on its other side: twice the promised 10%, and a little more."""
LARGEST_OVERESTIMATE = 7.0
"""A skewed sum's saddlepoint is taken to be too large by no more than the factor 1 + this. `checked` finds no small
p-value that this lets through."""
LOPSIDED = 0.5
"""Above this skew, the short side of a sum can end before |z| reaches 2: a Poisson count's ends at z = -1 / skew."""
SURELY_LARGE = 4.0
"""A p-value is surely large if the few terms that decide its sum are as extreme this many times as often as the level.
The others then lie near their median, which halves that chance, so the p-value is still twice the level."""
CHI_SQUARES_ABOVE = 0.1
"""A sum of squares keeps the p-value of its chi-square mixture above this. A long tail makes such p-values too large,
if anything; `variant_sets` finds the level kept at 0.1."""

# When the saddlepoint needs no check in the tail.

SAFE_ERROR_SCALE = 0.1
"""Even on a lattice, its worst case, the saddlepoint is off by about half of the error scale, and so by 5% at most."""
SMOOTH_SKEW = 0.25
"""A *smooth* sum has at most this skew, which takes 16 events. `checked` finds the saddlepoint of such sums within 3%
of exact. At a skew of 0.3, heavy-tailed terms put it 5% off."""
SMOOTH_TILT = 3.0
"""Its skew must also stay that small under the tilt, unless no term's odds are tilted by over e to this power."""
SMOOTH_DAMPING = 7.0
"""And its characteristic function must be under e to minus this, where whole counts alone would make it 1."""

# When it is good at the centre too. N similar weights with the squared coefficient of variation c leave lattice steps
# of size exp(-2 pi^2 N c), so N c measures how much their differences *blur* the lattice.

MANY_EVENTS_SKEW = 0.4
"""Large p-values too are within 5% of exact if the sum has at most this skew, and is no lattice."""
LATTICE_BLUR = 0.15
"""From this N c up, a sum is no lattice."""
FEW_EVENTS_SKEW = 0.7
"""A sum with more skew has under about four events, and is often exactly 0. Its saddlepoint is then poor everywhere."""
VARIED_BLUR = 0.3
"""From this N c up, weights of one sign may have the skew FEW_EVENTS_SKEW."""
ONE_SIGN_SHARE = 0.8
"""The weights count as being of one sign if the third cumulant is at least this share of sum E|X|^3 in size."""

# How accurate a tail must be.

CHECKED_GAP = math.log(1.03)
"""A saddlepoint this close to the exact tail is kept, since steps too fine to resolve blur that tail about as much."""
WIDEST = 0.05
"""So an exact tail's bounds may be this far apart: half of the promised 10%."""
FAST_ERROR = 5e-3
"""What a fast route may estimate as its error in log p under "checked": half of the 1% that it is allowed. The study
`checked` measures the true errors."""
STRICT_ERROR = 1e-7
"""A fast route may estimate this error in log p under the other tails: a tenth of the 1e-6 that they allow."""
MOMENTS_ERROR = 0.8 * FAST_ERROR
"""A route may inherit this much from an approximate mean and variance. With its own error that stays under 1%."""

# The tail "auto" checks every p-value, to 5%. Its limits were fitted on half of the `auto` study, and hold on the rest.

AUTO_ERROR_SCALE = 0.05
"""Up to this error scale, the saddlepoint is kept."""
AUTO_SKEW = 0.5
"""Beyond that, the skew must be at most this, both untilted and tilted to the saddlepoint."""
AUTO_ROUGHNESS = 0.02
"""And the characteristic function past its central lobe must move the tail by at most this share."""
