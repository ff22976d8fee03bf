"""The geometry of each dimension."""

from lymph_mpi.mesh.geometry.interface import Geometry
from lymph_mpi.mesh.geometry.leaves import PolygonLeaves, PolyhedronLeaves
from lymph_mpi.mesh.geometry.polygons import Polygons
from lymph_mpi.mesh.geometry.polyhedra import Polyhedra

GEOMETRIES: dict[int, type[Geometry]] = {2: Polygons, 3: Polyhedra}
LEAF_GEOMETRIES: dict[int, type[Geometry]] = {2: PolygonLeaves, 3: PolyhedronLeaves}  # of meshes that may be refined
