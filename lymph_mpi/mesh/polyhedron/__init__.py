"""Meshes of polyhedra: their repair, generation and measures."""
