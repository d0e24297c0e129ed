"""From the model's answers to schemas."""
