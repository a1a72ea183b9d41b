"""Readers of images, video and sound."""
