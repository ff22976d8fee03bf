"""Split and rejoin cells. The cells of the case are the roots of a forest, and the mesh consists of its leaves."""
