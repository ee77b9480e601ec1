"""The one judge of a final point."""
