"""The commands behind the Makefile. They are no part of the installed package."""
