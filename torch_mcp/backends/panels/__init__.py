"""Dense linear algebra on columns of floats or of lanes."""
