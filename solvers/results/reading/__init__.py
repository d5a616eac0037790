"""Text files as users save them."""
