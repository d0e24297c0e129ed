"""From a file's bytes to rows of cells, whatever it was saved as."""
