"""What is settled before any test: the guide calls, the cells, the depth and the guides' noise."""
