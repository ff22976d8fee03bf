"""Meshes made straight from labelled voxels. They need no repair, and no voxel is ever a cell of its own on the way."""
