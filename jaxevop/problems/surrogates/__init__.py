"""A fitted stand-in for a slow simulator: the calls, the fit, the plant and its file."""
