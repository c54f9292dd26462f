"""Constrained weighted least squares and its back ends."""
