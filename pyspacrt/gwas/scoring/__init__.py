"""A variant's score, its tail and its effect size, under a null model."""
