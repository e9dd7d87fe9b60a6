"""Studies with numeric pass bounds, and benchmarks. Run `python -m validation --help`."""
