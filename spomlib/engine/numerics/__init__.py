"""What the compiled routines of every family share.

`jit` compiles them, and `threads` gives each thread its sites. `arithmetic` has numbers that cannot
underflow. `pmfs` builds whole distributions, `stirling` has single log-probabilities, and `special`
has those for arrays. Start with `jit`.
"""
