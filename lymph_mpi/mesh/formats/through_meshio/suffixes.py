"""meshio's name for the format of each suffix. It is listed here, so that a wrong suffix costs no import."""

_SUFFIXES = {
    "med": (".med",),
    "nastran": (".bdf", ".nas", ".fem"),
    "netgen": (".vol", ".vol.gz"),
    "medit": (".meshb",),
    "flac3d": (".f3grid",),
    "tecplot": (".dat", ".tec"),
    "ugrid": (".ugrid",),
    "avsucd": (".avs",),
    "dolfin-xml": (".xml",),
    "mdpa": (".mdpa",),
    "permas": (".post", ".dato", ".post.gz", ".dato.gz"),
    "cgns": (".cgns",),
    "h5m": (".h5m",),
    "hmf": (".hmf",),
    "stl": (".stl",),
    "wkt": (".wkt",),
    "ansys": (".msh",),  # if it is not Gmsh's
}
# We read the first four ourselves, and meshio only writes them.
FORMATS = {suffix: name for name, suffixes in _SUFFIXES.items() for suffix in suffixes}
_ONLY_READ = ("cgns", "h5m", "hmf", "mdpa", "ugrid", "wkt")  # its writers for these lose or fail on cells
# It writes these further formats too, which we also read ourselves.
WRITTEN = {suffix: name for suffix, name in FORMATS.items() if name not in _ONLY_READ} | {
    ".msh": "gmsh22",
    ".xdmf": "xdmf",
    ".xmf": "xdmf",
    ".mesh": "medit",
    ".inp": "abaqus",  # this one we write ourselves too
    ".su2": "su2",
    ".e": "exodus",
    ".exo": "exodus",
    ".ex2": "exodus",
    ".ele": "tetgen",
    ".node": "tetgen",
    ".obj": "obj",
    ".off": "off",
    ".ply": "ply",
}


def suffix_of(name: str) -> str:
    """In lower case, and with the one before it if it is .gz."""
    stem, dot, last = name.lower().rpartition(".")
    return (suffix_of(stem) if last == "gz" else "") + dot + last if stem else ""
