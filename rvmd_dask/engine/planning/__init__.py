"""The choice of a method and of the tasks' sizes, and their cost, before any data is read."""
