"""Simulated campaigns: a plant, its noise and an algorithm, cycle by cycle."""
