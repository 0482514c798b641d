"""What every layer needs.

`types` names the arrays, and `pmf` holds a distribution on the whole numbers. `arguments` and
`vectors` check what callers give, and `limits` refuses what is too large. `progress` speaks to a
waiting user, and `writing` writes a file whole or not at all. Start with `limits`.
"""
