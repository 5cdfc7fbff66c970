"""Fits under any smooth constraint, and the range of any smooth target.

constrained_search.py finds the point of a chart nearest to zero that satisfies constraints.py. Each
of its starts runs gauss_newton.py, which plans its steps with curvature.py and active_set.py, and
tries again with more care where it stalls.
absent_edges.py applies it to a total effect in a sparse graph.
ranges.py finds a target's extremes over a ball. sampling.py evaluates a target all over a chart,
so that constancy.py can tell whether it varies there.
"""
