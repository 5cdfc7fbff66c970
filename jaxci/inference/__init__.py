"""From tests to confidence regions and p-values. Variables are indices here.

A method turns a `Problem` (problem.py) into an `Analysis` (analysis.py), which answers a model's
questions with the plain numbers of answers.py. Start with analysis.py, and then with the folder for
the kind of method:

- likelihood_ratio/ inverts the tests that limit the RSS: the paper's LRT and split LRT.
- two_stage/ first tests the orderings, and then joins the intervals of those that remain.

The other folders serve both kinds:

- targets/ gives regions and p-values for any smooth function of the edge weights.
- edge_knowledge/ adds a second test for knowledge of the edges, such as bounds on their weights.
- sensitivity/ shows how a region changes with hidden confounders, or with unequal error variances.

quantity.py and constraints.py hold a user's targets and constraints, with their names resolved.
rejected_values.py finds the p-values of values outside a region, and unions.py joins intervals.
"""
