"""Least-squares fits under constraints, as pure JAX functions.

The public functions are in the files of this folder, and arguments.py checks their input. Start
with objective.py, which is the paper's objective. restricted.py fixes a total effect, interval.py
gives its likelihood ratio interval, and constrained.py allows any smooth constraints.
m_estimates.py fits one regression under another loss than the square.

They call total_effect/ for a fixed total effect in a complete graph, and solver/ for any other
constraint and for the range of a target. targets/ prepares the functions of the weights that are
constrained, and numerics/ holds what the solvers share.
"""
