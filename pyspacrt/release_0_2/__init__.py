"""What `as_in="0.2.0"` does: that release's numbers, with its faults.

Each module switches off the safeguards that came later, and holds the steps that they replaced. Only
`workflow.releases` imports this package. `tests/released/test_numbers.py` holds it to that release's own numbers.
"""
