"""The commands behind the Makefile. They are no part of the installed package.

- `notebooks` finds and executes the chapters, and `refresh` stores their outputs.
- `publishing` builds the site and the PDF, with the Sphinx `extensions`.
- `reader` makes the notebooks that a reader works in.
- `verification` tests the chapters' checks and the code's rules.

Start with `notebooks`, on which the rest build.
"""
