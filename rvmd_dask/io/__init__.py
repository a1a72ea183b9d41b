"""Files: reading snapshots, writing results safely, and checkpoints."""
