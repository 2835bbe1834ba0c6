"""Figure 1 of Baule (arXiv:2508.08146), and a fourth panel that compares all methods."""
