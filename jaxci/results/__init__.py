"""The objects that a `Model` returns, and how they are printed.

Start with region.py, which defines `Region`. Most other files define the result of one method of
`Model`, and are named after it. The numbers are computed in `jaxci.inference`; this folder attaches
the variables' names to them and presents them.

The results share four files: wording.py describes a region in words and in set notation, caveats.py
warns when a result is not exact, report.py lays out a printed result, and markup.py writes HTML.
export.py writes the command's CSV and JSON.
"""
