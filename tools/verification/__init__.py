"""Whether the chapters' checks can be trusted, and whether the code keeps its rules.

`replay` reruns a chapter with no kernel: `sweep` at other parameters, `seeds` under other seeds,
and `mutate` with `mistakes` planted in the public `interface`. `privacy` finds uses of another
file's private names.
"""
