"""Intervals, tallies that add up, and stopping rules. They know nothing of campaigns."""
