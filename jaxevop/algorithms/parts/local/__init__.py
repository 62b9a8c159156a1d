"""The parts of ``PooledEvop``. Lengths are in radii from the centre of its local model."""
