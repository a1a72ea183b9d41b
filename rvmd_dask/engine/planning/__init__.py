"""Before any read: the operator, the blocks, and what they will cost."""
