"""The NumPy work of a task: preprocessing its values, and summing products over them."""
