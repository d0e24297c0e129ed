"""From bytes to schemas, and from schemas to the model."""
