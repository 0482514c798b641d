"""The book in the form that a reader works in: notebooks that Jupyter, VS Code and GitHub render.

`markdown` turns a built page into plain Markdown, `notebooks` joins that to the executed cells,
and `lab` hands out copies and opens them.
"""

#: The notebooks' folder has this name in the built site, in `_build`, and in the clone.
FOLDER = "notebooks"
