"""Where the points lie, and what each one weighs."""
