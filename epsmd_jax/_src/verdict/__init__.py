"""The one judge of a final point, and the statuses."""
