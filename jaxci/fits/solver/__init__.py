"""One solver for the fit under any smooth constraints, and for the range of any smooth target.

Start at solve.py, which has its two answers. problems.py states the two problems. search.py takes
the best of the starts that starts.py lists, one of which comes from cuts.py. Each start runs
descent.py, whose quadratic step (step.py) is solved by box.py under bounds, and else by dense.py.
derivatives.py differentiates the optimum, and constancy.py tells whether a function varies at all.
"""
