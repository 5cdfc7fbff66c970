"""Fits with bounds on the weights, which hold row by row and so need no dense constraints.

box.py solves the problem with the target linearised, descent.py repeats that from one start, and
search.py takes the best of several starts and differentiates it.
"""
