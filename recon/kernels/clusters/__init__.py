"""Growing clusters, and moving them as wholes."""
