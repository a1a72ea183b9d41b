"""What the data holds, before any mode is fitted: its peaks, and then its components."""
