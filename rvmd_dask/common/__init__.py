"""What every step uses: the keywords and their checks, errors, progress, and places."""
