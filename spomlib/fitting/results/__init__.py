"""What a user asks of a fit, as labelled tables.

Start with `estimates` and `fit`, the public classes. They call on `prediction` for rates, and on
`abundance`, `indices`, `forecast`, `sensitivity` and `saving`. `comparison` ranks fits, and
`interpretation` warns of numbers that are easily misread.
"""
