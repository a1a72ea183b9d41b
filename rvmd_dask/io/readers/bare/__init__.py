"""Formats that hold bare arrays, without named dimensions."""
