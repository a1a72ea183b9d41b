"""How the modes relate to other fields, to other results, to space, and to each other."""
