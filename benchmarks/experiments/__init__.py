"""Experiments and forbidden edges as evidence on the order: coverage, speed and real data."""
