"""Background knowledge of the graph.

stated.py holds what a user states by name. by_index.py checks that against the variables, and
turns it into the matrices of rules.py, which the searches obey.
"""
