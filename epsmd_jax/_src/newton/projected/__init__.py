"""The exact-penalty step made of projections and products, for what cannot be factorised."""
