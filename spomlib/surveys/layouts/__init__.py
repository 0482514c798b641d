"""From rows of cells, in any layout, to `Counts`.

The steps, in order:

1. `header` finds the header, and names the columns.
2. `roles` judges what each column is, and is the only step that does. `names` tells it what a name
   says, such as the year and the visit in ``y2004.1``.
3. `tidy` keeps the rows that were asked for, and makes one row for each count.
4. `assembly` fills the arrays. `values` parses the numbers, years, dates and labels for it.

The last two steps do not depend on the order of rows, columns or keys.

Start with `Tidy`, in `tidy`: it is the one form that every layout is brought to.
"""
