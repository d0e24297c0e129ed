"""Speed measurements. Each compares the service with a baseline within one run."""
