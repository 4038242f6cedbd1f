"""Reading BP5 from disk."""
