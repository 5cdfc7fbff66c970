"""Bytes to a table, a covariance or knowledge.

`formats` opens a file, and `delimited` splits text into `cells`. `tables` finds the `layout` of the
cells, and reads their `values` and `column_types`. `covariance` reads a matrix in their place,
which `printed` first takes out of a paper's table. `tetrad` reads knowledge.
"""
