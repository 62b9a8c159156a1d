"""Foundations that know nothing of experiments: pytrees, checks, random numbers, batching."""
