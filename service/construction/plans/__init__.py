"""Plans over several periods."""
