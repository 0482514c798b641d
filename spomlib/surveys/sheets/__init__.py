"""From a file's bytes to its cells, before any column has a role.

`sources` gives the rows of delimited text, a workbook or a DataFrame. `cells` says whether a cell
is a number, a date or missing, and holds `Column`, whose cells remember their row and heading so
that an error can point to one.

Start with `Column`, in `cells`: every later step works on columns.
"""
