"""Arrays, pictures and models on disk."""
