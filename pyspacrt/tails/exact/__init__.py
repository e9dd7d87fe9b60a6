"""The exact tail: the p-value that infinitely many resamples would give, with a lower and an upper bound.

`bounded_tail` is the entry. It takes an exponential tilt from `tilt_choice`, builds the tilted sum in `tilted`, and
narrows its bounds by `enumeration` and by Fourier `inversion`. See "The exact tail" in docs/tails.md.
"""
