"""Laws, and the one engine that turns a law, weights and a statistic into a tail."""
