"""The sums whose tails are asked for, and their approximate tails. docs/tails.md describes the methods.

`weighted_sum` holds one sum for the plain engine. `sum_block` holds many for a scan's compiled saddlepoints and exact
tails, and `merged_sums` shortens those. `near_normal` estimates the normal tail's error, `monte_carlo` resamples, and
`quadratic` has the tail of a sum of squares.
"""
