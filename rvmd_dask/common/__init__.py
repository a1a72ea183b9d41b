"""What every layer uses: the keywords and their checks, errors, progress, paths and URLs."""
