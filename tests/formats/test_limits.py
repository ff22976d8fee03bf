"""No small file takes much memory or time: those made to, and those damaged at random."""

import gzip
import io
import lzma
import os
import re
import resource
import signal
import struct
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
from formats import dialects, solids
from formats.test_dialects import exodus
from measures.test_tables import FILES as TABLES
from measures.test_tables import STAMPS
from mesh import samples

import lymph_mpi as lm
from lymph_mpi.mesh import limits
from lymph_mpi.mesh.description import describe
from lymph_mpi.mesh.polyhedron.shells import Shells
from lymph_mpi.tables.reading import read_columns

ROUNDS = int(os.environ.get("LYMPH_FUZZ_ROUNDS", 30))
ZEROS = bytes(2**24)


@pytest.fixture(autouse=True)
def capped():
    """Each test may take 400 MB more, and so much processor time that only an endless loop gets there."""

    def give_up(*_):
        pytest.fail("no end")

    limit, handler = resource.getrlimit(resource.RLIMIT_AS), signal.signal(signal.SIGVTALRM, give_up)
    in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (in_use + 400 * 2**20, limit[1]))
    signal.setitimer(signal.ITIMER_VIRTUAL, ROUNDS)
    yield
    signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    signal.signal(signal.SIGVTALRM, handler)
    resource.setrlimit(resource.RLIMIT_AS, limit)


def packed_vtu(compressor, block, announced):
    return (
        f'<VTKFile compressor="vtk{compressor}DataCompressor"><UnstructuredGrid>'
        '<Piece NumberOfPoints="3" NumberOfCells="1"><Points>'
        '<DataArray type="Float64" NumberOfComponents="3" format="appended" offset="0"/>'
        '</Points></Piece></UnstructuredGrid><AppendedData encoding="raw">_'.encode()
        + struct.pack("<4I", 1, announced, announced, len(block))
        + block
    )


def test_compressed_data_stay_within_what_they_announce_and_within_the_limit(read):
    for compressor, block in (("ZLib", zlib.compress(ZEROS)), ("LZMA", lzma.compress(ZEROS, preset=0))):
        with pytest.raises(lm.InputError, match="longer than the 72 bytes"):
            read("a.vtu", packed_vtu(compressor, block, 72))
        with pytest.raises(lm.InputError, match="the limit for a file of that size"):
            read("a.vtu", packed_vtu(compressor, block, 2**31))
    with pytest.raises(lm.InputError, match="the limit for a file of that size"):
        read("a.vol.gz", gzip.compress(ZEROS) * 32)


def test_of_a_mat_file_only_the_mesh_is_unpacked(read, monkeypatch):
    monkeypatch.setattr(limits, "FREE_BYTES", 2**16)
    mesh = {"node": samples.POINTS, "elem": dialects.QUADS}
    assert read("a.mat", samples.matlab(mesh | {"other": np.zeros(2**20)}, do_compression=True)).cell_count == 2
    with pytest.raises(lm.InputError, match="the limit"):
        read("a.mat", samples.matlab(mesh | {"node": np.zeros((2**19, 2))}, do_compression=True))


def datasets(file):
    names = []
    file.visititems(lambda name, item: names.append(name) if isinstance(item, h5py.Dataset) else None)
    return names


def replace_dataset(file, name, **how):
    attributes = dict(file[name].attrs)
    del file[name]
    file.create_dataset(name, **how).attrs.update(attributes)


@pytest.mark.parametrize("name", ["a.h5", "a.med", "a.xdmf"])
def test_hdf5_may_not_declare_more_than_it_can_hold(tmp_path, name):
    lm.write_mesh(lm.grid_mesh((1, 1)), tmp_path / name)
    with h5py.File(tmp_path / name.replace(".xdmf", ".h5"), "r+") as file:
        for dataset in set(datasets(file)) - {"checksums"}:
            replace_dataset(file, dataset, shape=(10**13,), dtype="f8", chunks=(1024,))
    with pytest.raises(lm.InputError, match="the limit|declares far more"):
        lm.read_mesh(tmp_path / name)


@pytest.mark.parametrize(
    ("suffix", "line"),
    [
        (".inp", "*Include, input={}\n"),
        (".bdf", "INCLUDE '{}'\n"),
        (".xdmf", '<xi:include xmlns:xi="http://www.w3.org/2001/XInclude" href="{}"/>'),
    ],
)
@pytest.mark.parametrize(("depth", "copies"), [(20, 2), (60, 1)])
def test_includes_that_double_or_go_deep(read, monkeypatch, suffix, line, depth, copies):
    monkeypatch.setattr(limits, "MOST_INCLUDES", 200)
    frame = "<Xdmf>{}</Xdmf>" if suffix == ".xdmf" else "{}\n"
    files = {f"{k}{suffix}": frame.format(line.format(f"{k + 1}{suffix}") * copies * (k < depth)) for k in range(61)}
    with pytest.raises(lm.InputError, match="includes files over|repeat too much"):
        read(f"0{suffix}", files[f"0{suffix}"], files)


def test_a_mesh_that_one_process_cannot_make_is_refused_before_it_is_begun(read):
    for make in (
        lambda: lm.grid_mesh((300,) * 3),
        lambda: lm.voronoi_mesh(4 * 10**7),
        lambda: read("a.vtk", dialects.IMAGE.replace("3 2 1", "30000 20000 10000")),
    ):
        with pytest.raises(lm.InputError, match="more nodes do not help"):
            make()


def damaged(data, random):
    """In its bytes, in one of its numbers, or in the order of its lines."""
    numbers, rows = list(re.finditer(rb"[0-9]+", data)), data.split(b"\n")
    way = random.integers(4)
    if way == 0 and numbers:
        found = numbers[random.integers(len(numbers))]
        other = random.choice([0, 1, 2, 3, 5, 8, -1, 10**5, 10**9, 2**31, 2**63 - 1])
        return data[: found.start()] + b"%d" % other + data[found.end() :]
    if way == 1 and len(rows) > 2:
        rows[random.integers(len(rows))] = random.choice([b"", *rows])
        return b"\n".join(rows)
    return samples.damaged(data, random)


def assert_mesh_or_message(reading, name):
    try:
        mesh = reading()
    except lm.InputError as error:
        assert name in str(error)
        return
    assert describe(mesh)["measure"] > 0
    if mesh.dimension == 2:
        samples.assert_valid(mesh)
    else:
        assert (Shells.of(mesh).volumes > 0).all()


FILES = {f"flat-{name}": data for name, data in (samples.FILES | dialects.PLATES).items()} | {
    **{name: data for name, data in solids.FILES.items() if name not in ("voxel.vtk", "standard.vtu", "hdf5.e")},
    "tied.inp": dialects.bricks(0.01, "*Nset, nset=N, instance=A\n1, 4\n*Tie, name=t\nB.low, A.high\n").encode(),
    "triangles.e": exodus([[1, 1], [2, 3]]),
}


@pytest.mark.parametrize("name", [*FILES, "written.vtu", "written.vtk", "written.vol"])
def test_damage_gives_a_valid_mesh_or_a_message(read, tmp_path, name, capfd):
    if name not in FILES:
        lm.write_mesh(lm.grid_mesh((2, 2)), tmp_path / name)
    data = FILES.get(name) or (tmp_path / name).read_bytes()
    random = np.random.default_rng(len(data))
    for _ in range(ROUNDS):
        assert_mesh_or_message(lambda: read(name, damaged(data, random)), name)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", ["a.med", "a.e"])
def test_damage_within_a_whole_hdf5_file(read, tmp_path, name):
    """The container's own bytes are HDF5's business."""
    lm.write_mesh(read("a.e", solids.FILES["hdf5.e"]), tmp_path / "a.med")
    data, random = (tmp_path / name).read_bytes(), np.random.default_rng(0)
    for _ in range(ROUNDS):
        with h5py.File(stream := io.BytesIO(data), "r+") as file:
            chosen = random.choice(datasets(file))
            values = np.atleast_1d(file[chosen][()])
            way = random.integers(4)
            if way == 0:
                del file[chosen]
            elif way == 1 or values.dtype.kind not in "if" or not values.size:
                replace_dataset(file, chosen, data=[values[:-1], values[:0], values[None]][random.integers(3)])
            else:
                values.flat[random.integers(values.size)] = random.choice([0, -1, 3, 127])
                replace_dataset(file, chosen, data=values)
        assert_mesh_or_message(lambda: read(name, stream.getvalue()), name)  # noqa: B023


def test_a_damaged_table_gives_sorted_rows_or_a_message(tmp_path):
    random = np.random.default_rng(0)
    for text in (TABLES | STAMPS).values():
        for _ in range(ROUNDS):
            (tmp_path / "a.csv").write_bytes(damaged(text.encode(), random))
            try:
                rows = read_columns(tmp_path / "a.csv").rows
            except lm.InputError as error:
                assert "a.csv" in str(error)
            else:
                assert np.isfinite(rows).all() and (np.diff(rows[:, 0]) >= 0).all()
