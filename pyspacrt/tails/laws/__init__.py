"""The laws from which a sum's terms are drawn."""
