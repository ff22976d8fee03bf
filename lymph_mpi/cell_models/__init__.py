"""Models of excitable cells from CellML files: their equations, one cell alone, and tissue made of them."""
