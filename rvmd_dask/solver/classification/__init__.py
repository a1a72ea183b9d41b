"""What to believe of finished modes."""
