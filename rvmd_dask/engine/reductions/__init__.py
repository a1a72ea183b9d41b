"""What a task does with a block: clean it, and sum products over its points."""
