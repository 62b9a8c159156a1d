"""Driving the algorithm from a record, and choosing the next experiments."""
