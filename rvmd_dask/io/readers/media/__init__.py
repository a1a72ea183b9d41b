"""What cameras and microphones record."""
