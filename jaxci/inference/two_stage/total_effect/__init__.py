"""The searches that need no list of orderings.

precedence.py finds which variables must come before which, given the caps of caps.py. That partial
order leaves a family of adjustment sets for each cause and effect. sets.py lists the family or
steps through it, and brackets.py searches it by branch and bound when it is too large to list.
"""
