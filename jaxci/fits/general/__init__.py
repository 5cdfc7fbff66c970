"""Fits under any smooth constraint, and the range of any smooth target.

constrained_search.py finds the point of a chart nearest to zero that satisfies constraints.py. Each
of its starts runs gauss_newton.py. ranges.py climbs to a target's extremes over a ball, and
constancy.py tells whether it varies there at all.
"""
