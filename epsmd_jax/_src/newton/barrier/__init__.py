"""The exact-penalty step whose mirror map holds the curvature and a log barrier."""
