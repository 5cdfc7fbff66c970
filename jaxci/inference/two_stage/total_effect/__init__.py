"""The second stage for a total effect: one t interval for each possible adjustment set, joined.

Start with listed.py, which fits the regressions of a list of adjustment sets and joins their
intervals. If the sets are too many to list, unlisted.py searches them instead. It uses
branch_and_bound.py, and for standard errors other than the classical ones also tabu_search.py.

objectives.py defines the two things that are sought among the sets: the ends of the region, and the
p-values of given effect sizes. profile.py repeats the search for p-values at ever smaller levels.
"""
