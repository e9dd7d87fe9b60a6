"""Compiled loops of the genetic association tests. Most visit only a variant's carriers."""
