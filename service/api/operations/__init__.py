"""What each route does, from a validated request to its answer. The command line shares these."""
