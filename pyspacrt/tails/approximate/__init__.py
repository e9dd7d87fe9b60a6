"""Tails from saddlepoints, normal laws and draws."""
