"""The plausible orderings: the paper's Algorithm 2.

They are the paths through a lattice of sets (lattice.py). growth.py builds it outwards from the
empty set, pruned by the order of greedy.py; all_subsets.py is quicker for few variables. space.py
keeps one sample's lattice, on which counting.py counts the orderings and structures.py lists them.
rejected_values.py builds wider lattices, for the p-values of effect sizes outside the region.
"""
