"""Sensitivity analyses."""
