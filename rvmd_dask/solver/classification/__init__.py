"""The kind, significance, frequency and linewidth of fitted modes."""
