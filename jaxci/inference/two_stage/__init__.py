"""The engine of the two-stage methods: an ordering family, an estimator, and one combiner.

- families.py: the orderings that are still possible at a level. A method supplies one.
- estimators.py: how one regression is fitted. sandwich.py does it for rows and clusters, from the
  terms of units.py.
- combiner.py: splits alpha between the two, and gives every answer. It knows no method by name.

For a total effect, total_effect.py joins the intervals of the adjustment sets. goals.py says what
is sought among them, and unlisted.py searches them when they are too many to list. ellipsoids.py
serves every other target, from the regressions of equations.py. constrained.py adds the second test
under bounds and other constraints. adjustments.py, confounding.py and influence.py each answer one
further question about a total effect.
"""
