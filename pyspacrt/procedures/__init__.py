"""One test on one data set. Each procedure fits its models, and hands a law, weights and a statistic to `tails.engine`.

`predictor` resamples x, `response` resamples y or the terms of its score, and `fastspa` follows SPAtest's conventions.
"""
