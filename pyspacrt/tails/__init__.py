"""Tails of S = sum a_i (W_i - E W_i), for fixed weights a and independent W_i. See docs/tails.md.

`laws` has the null distributions of W, and `approximate` and `exact` the tails. `engine` turns one sum into a p-value.
`ladder` does so for many at once, and chooses among the tails by the `criteria` and `thresholds` that both share.
"""
