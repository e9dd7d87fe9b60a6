"""Generating functions, saddlepoints and exact tails."""
