"""One solver for the fit under any smooth constraints, and for the range of any smooth target.

The method is sequential quadratic programming from several starting points. Begin with solve.py,
which has the entry points `best_fit` and `range_ends`. From the outermost loop inwards:

- problems.py states the two optimisation problems, and linearises them.
- search.py loops over the starts that starts.py lists. zero_effect.py computes one special start.
- descent.py runs the iterations from one start, with the BFGS estimate of hessian.py.
- step.py states the quadratic subproblem. box.py solves it under bounds, and dense.py without.
- derivatives.py differentiates the optimum, and constancy.py detects constant functions.

Constraints on the weights B enter in one of two ways.

1. As functions of B. `solve.constraints_on` stacks the fixed target, the equalities and the
   inequalities into one vector function, a `problems.Constraints`. The solver obtains their
   derivatives from JAX, and does not know what they mean.
2. Through the parametrisation of B. Absent edges are left out of it, and bounds on single weights
   make it a `box.Box`. `constrained._parametrise` makes this choice for the public functions.

So a new kind of smooth constraint needs no change in this folder. Write it as h(B) = 0 or
g(B) ≥ 0, and pass it as `equality` or `inequality` to `constrained_fit` or `Knowledge`. To give it
an argument of its own, join it to those functions in `constrained._checked_constraints` for single
fits, and in `inference.constraints.bind_constraints` for regions.

Only a constraint that is not smooth, or whose structure is to be exploited, needs a new
parametrisation. Give it the methods that `Box` and `Dense` share, add it to
`problems.Parametrisation`, and review the places in this folder that test for either class.
"""
