"""From a formula and the covariates to a linear predictor: link(rate) = columns · β + offset.

Start with `predictor`. `formulas` parses a formula, after `r_syntax` has translated R's spellings.
`expressions` evaluates what stands in a term, and `terms` bounds the columns that it makes.
`formula_warnings` speaks up where a formula may not say what was meant.
"""
