"""Least-squares fits under a constraint, as pure JAX functions.

The public functions are in the files here, and arguments.py checks their input. They call
total_effect/ for a fixed total effect, and solver/ for any other constraint and for ranges.
targets/ prepares the functions that are constrained, and numerics/ holds what the solvers share.
"""
