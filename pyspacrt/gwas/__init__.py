"""Many variants."""
