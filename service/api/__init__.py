"""The HTTP layer, and the translation between its schemas and the model."""
