"""The analyses of the spaCRT paper, reproduced."""
