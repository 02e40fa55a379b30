"""Reading and writing users' logs and policies."""
