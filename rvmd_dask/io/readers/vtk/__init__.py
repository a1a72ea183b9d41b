"""Cases and mesh files, through PyVista."""
