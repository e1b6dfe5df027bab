"""Many equilibria at once: comparisons, sweeps, design and the paper's experiments."""
