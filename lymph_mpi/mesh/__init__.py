"""Meshes of polygons and polyhedra: reading, repair, generation, geometry, partition and refinement."""
