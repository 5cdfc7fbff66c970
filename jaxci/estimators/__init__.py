"""Feeds NumPy work to the fits, in float64 and in fixed shapes."""
