"""What is held, as brokers and funds export it."""
