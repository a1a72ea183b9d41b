"""Turning chunks of whole snapshots into blocks, through scratch files."""
