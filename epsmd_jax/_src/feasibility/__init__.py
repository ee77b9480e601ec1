"""Making a point feasible, and measuring it for the judge."""
