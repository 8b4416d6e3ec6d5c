"""What every other part may use. Nothing here knows about sparse coding."""
