"""One test on one data set."""
