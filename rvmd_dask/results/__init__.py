"""The way out: building the result Dataset, and reading it again."""
