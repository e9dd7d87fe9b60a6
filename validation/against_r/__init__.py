"""Python beside R's packages, data set by data set."""
