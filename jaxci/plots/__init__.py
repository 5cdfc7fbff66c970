"""The figures behind the results' `plot` methods.

The functions here take plain arrays and labels, and know nothing of the result classes. Start with
regions.py, which draws confidence regions. profiles.py draws test statistics, partial_order.py the
order of the variables, responses.py impulse responses, and assumptions.py the sensitivity analyses.
canvas.py holds the styles and the axes that they share, and fonts.py finds fonts for names in other
scripts.

matplotlib is optional, so it is imported only when a figure is drawn.
"""
