"""Arrays and pictures on disk. Nothing here knows a model."""
