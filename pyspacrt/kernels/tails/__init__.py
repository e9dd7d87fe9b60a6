"""Compiled tails of a weighted sum S = sum_i a_i (W_i - E W_i), by the methods of docs/tails.md.

- `cgf`, `series`, `split` and `merging` hold a sum's terms, and summarise the small ones.
- `saddlepoint` has the root search and the tail formulas, and `block_saddlepoint` applies them to many sums.
- `block_exact` finds exact tails for many sums: by Fourier inversion (`block_tilt`, `block_inversion` and
  `characteristic`), by enumeration (`few_values`) or by convolution (`few_events`). `clipped` serves heavy tails.
- `discrete`, `fourier` and `resample` serve the single-test code's exact and Monte Carlo tails.
- `chi_squares` has the tail of a quadratic form in normal variables.
"""
