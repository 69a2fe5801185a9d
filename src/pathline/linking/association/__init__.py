"""Data association: which spot continues which track, and how probably."""
