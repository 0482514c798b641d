"""The table of counts, and the reading and writing of it. It knows of no model.

`counts` holds `Counts`, the table that every model takes. `reading` holds `read_counts`, and
`options` holds that call's arguments and the wording that its messages share. A file is read in one
pass that never goes back: `sheets` turns its bytes into cells, and `layouts` turns the cells into
`Counts`.

Start with `counts`. To follow a file, read `read_counts`, whose last lines are the whole pass.
"""
