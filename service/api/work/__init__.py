"""What runs in worker and job processes."""
