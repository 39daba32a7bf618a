"""Vector types and their arithmetic."""
