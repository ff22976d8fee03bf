"""Small files that use what is peculiar to each program. Most hold two unit squares or cubes, side by side along x."""

import struct

import numpy as np
from formats.solids import CUBE, commas
from mesh.samples import POINTS, lines

QUADS = [[1, 2, 5, 4], [2, 3, 6, 5]]
NODES = "*Node\n" + commas([k, *point] for k, point in enumerate(POINTS, 1))
PLATE = f"{NODES}*Element, type=CPS4\n1, 1, 2, 5, 4\n2, 2, 3, 6, 5\n"
BRICK = (
    f"*Part, name=brick\n*Node\n{commas([k, *point] for k, point in enumerate(CUBE, 1))}"
    "*Element, type=C3D8\n1, 1, 2, 3, 4, 5, 6, 7, 8\n*Nset, nset=Set-1, generate\n1, 8\n*Elset, elset=Set-1\n1\n"
    "*Surface, name=low\n1, S6\n*Surface, name=high\n1, S4\n*End Part\n"
)


def bricks(gap=0.0, more=""):
    return (
        f"{BRICK}*Assembly\n*Instance, name=A, part=brick\n*End Instance\n"
        f"*Instance, name=B, part=brick\n{1 + gap}, 0, 0\n*End Instance\n{more}*End Assembly\n"
    )


def fields(width, *rows):
    """Nastran's fixed columns, of which the first is always 8 wide."""
    return "".join(f"{head:<8}" + "".join(f"{field:<{width}}" for field in rest) + "\n" for head, *rest in rows)


GRIDS = fields(8, *(["GRID", k, "", f"{x}.", f"{y}."] for k, (x, y) in enumerate(POINTS, 1)))
FIRST_QUAD = fields(8, ["CQUAD4", 1, 3, *QUADS[0]])


def deck(second, grids=GRIDS):
    return f"SOL 101\nCEND\nBEGIN BULK\n{grids}{FIRST_QUAD}{second}ENDDATA\n"


NETGEN = (
    "mesh3d\ndimension\n2\ngeomtype\n0\nsurfaceelements\n2\n1 3 0 0 4 1 2 5 4\n1 7 0 0 4 2 3 6 5\n"
    f"edgesegmentsgi2\n1\n5 0 1 4 -1 -1 1 0 1 0 1 1\npoints\n6\n{lines(POINTS, after=' 0')}"
    "identificationtypes\n1\n1\nidentificationnames\n1\nsides\n"
)
MEDIT = (
    f'MeshVersionFormatted 1\nDimension\n2\nIdentifier\n"a plate"\nVertices\n6\n{lines(POINTS, after=" 0")}'
    "Edges\n1\n1 4 5\nQuadrilaterals\n2\n1 2 5 4 3\n2 3 6 5 7\nEdgeOnGeometricEdge\n1\n1 1\n"
    "VertexOnGeometricVertex\n1\n1 1\nEnd\n"
)
RECTILINEAR = (
    "# vtk DataFile Version 5.1\nA plate\nASCII\nDATASET RECTILINEAR_GRID\nDIMENSIONS 3 2 1\n"
    "X_COORDINATES 3 double\n0 1 2\nY_COORDINATES 2 double\n0 1\nZ_COORDINATES 1 double\n0\n"
    "CELL_DATA 2\nFIELD FieldData 1\nmaterial 1 2 int\n3 7\n"
)
STRUCTURED = RECTILINEAR.replace("RECTILINEAR", "STRUCTURED").replace(
    RECTILINEAR[RECTILINEAR.index("X_COORD") : RECTILINEAR.index("CELL_DATA")],
    f"POINTS 6 float\n{lines(POINTS, after=' 0')}",
)
IMAGE = RECTILINEAR.replace("RECTILINEAR_GRID", "STRUCTURED_POINTS").replace(
    RECTILINEAR[RECTILINEAR.index("X_COORD") : RECTILINEAR.index("CELL_DATA")], "SPACING 1 1 1\nORIGIN 0 0 0\n"
)
XDMF = f"""<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>
<Geometry Name="shared" GeometryType="XY"><DataItem Dimensions="6 2">{lines(POINTS)}</DataItem></Geometry>
<Grid Name="mesh"><Geometry Reference="XML">/Xdmf/Domain/Geometry[@Name="shared"]</Geometry>
<Topology Type="Quadrilateral" BaseOffset="1"><DataItem Dimensions="2 4">{lines(QUADS)}</DataItem></Topology></Grid>
<Grid GridType="Collection" CollectionType="Temporal"><Grid>
<xi:include xpointer="xpointer(//Grid[@Name='mesh']/*[self::Topology or self::Geometry])"/>
<Attribute Name="material" Center="Cell"><DataItem Dimensions="2">3 7</DataItem></Attribute>
</Grid></Grid></Domain></Xdmf>
"""


def binary_medit():
    data = struct.pack("<5i", 1, 2, 3, 20, 2)
    points = b"".join(struct.pack("<2di", *point, 0) for point in POINTS)
    for code, count, rows in ((4, 6, points), (7, 2, np.array([[*QUADS[0], 3], [*QUADS[1], 7]], "<i4").tobytes())):
        data += struct.pack("<3i", code, len(data) + 12 + len(rows), count) + rows
    return data + struct.pack("<2i", 54, 0)


# Each has the regions 3 and 7, of one square each.
PLATES = {
    "sections-first.inp": "*Solid Section, elset=_a, material=3\n*Solid Section, elset=_b, material=7\n"
    f"*Elset, elset=_b\n*Elset, elset=_a\n1\n{PLATE}*Elset, elset=_b, generate\n2, 900000000000, 2\n",
    "short-nodes.inp": "*Node\n1\n2, 1.\n3, 2.\n4, , 1.\n5, 1., 1.\n6, 2., 1., 0.\n"
    "*Element, type=CPS4, elset=3\n1, 1, 2, 5, 4\n*Element, type=CPS4, elset=7\n2, 2, 3, 6, 5\n",
    "large-field.bdf": deck(fields(16, ["CQUAD4*", 2, 7, 2, 3], ["*", 6, 5])),
    "cquad.bdf": deck("CQUAD,2,7,2,3,6,5\n"),
    "angle.bdf": deck(fields(8, ["CQUAD4", 2, 7, *QUADS[1], "45.", ".1"], ["", "", "", ".2", ".2"])),
    "exponents.bdf": deck("CQUAD4,2,7,2,3,6,5\n", GRIDS.replace("2.   ", ".2D+1").replace("1.   ", "10.-1")),
    "superelement.bdf": deck(
        "BEGIN SUPER=2\nGRID,1,,1.\nGRID,2,,2.\nGRID,3,,2.,1.\nGRID,4,,1.,1.\nCQUAD4,1,7,1,2,3,4\n"
    ),
    "no-endmesh.vol": NETGEN,
    "freefem.mesh": MEDIT,
    "rectilinear.vtk": RECTILINEAR,
    "structured.vtk": STRUCTURED,
    "image.vtk": IMAGE,
    "linked.xdmf": XDMF,
}
PLATES = {name: text.encode() for name, text in PLATES.items()} | {"binary.meshb": binary_medit()}
