"""Derivatives of a study's hard statistics, with standard errors."""
