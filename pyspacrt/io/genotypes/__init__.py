"""Genotype files. `source` is what they are read into, and `formats` chooses the reader."""
