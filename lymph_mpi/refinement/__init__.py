"""Meet an accuracy or a tolerance by splitting and rejoining cells as well as by changing their degrees."""
