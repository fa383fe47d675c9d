"""Mutating and validating admission."""
