"""Tuning an algorithm's settings to a limit on the violation probability."""
