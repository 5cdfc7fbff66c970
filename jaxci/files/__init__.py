"""Read a table, a covariance matrix or background knowledge from a file.

Start with the three public readers: `read_table` in `tables`, `read_covariance` in `covariance`,
and `read_knowledge` in `tetrad`.

A table is read in stages. `formats` opens the file and recognises its format. A text file is then
decoded by `decoding`, and split into cells by `delimited`. `layout` finds the header and the rows
of data, `values` converts the columns to numbers, and `column_types` handles categories. `cells`
says what a single cell holds, and `printed` reads a correlation table as papers print it.
"""
