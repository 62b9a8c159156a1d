"""Studies, sweeps and comparisons, with their results and checkpoints."""
