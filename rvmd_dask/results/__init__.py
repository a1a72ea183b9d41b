"""The result Dataset: how it is built from the solver's arrays, and how it is read again."""
