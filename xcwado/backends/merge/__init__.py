"""Several sources behind one URL that names no location."""
