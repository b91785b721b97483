"""One module for each thing that a route can point at."""
