"""The parts of ``GpEvop``: a Gaussian process that learns its amplitudes, its bounds, its moves."""
