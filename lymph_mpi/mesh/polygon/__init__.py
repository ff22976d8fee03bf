"""Polygon meshes in one process: repair, generation and measures."""
