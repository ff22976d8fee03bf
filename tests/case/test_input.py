"""Case files as people save and type them, overrides, and limits."""

import pytest

from lymph_mpi import InputError, run
from lymph_mpi.case import mesh_source
from lymph_mpi.case.document import load_document, overridden, parse_override
from lymph_mpi.running.stopping import parse_walltime

CLEAN = """# Wärmeleitung
model = "heat"
[constants]
eps = 0.5
[mesh]
grid = [2, 2]
box = [[0, 1.5], [0, 1]]
[[material]]
diffusivity = 1.25
source = "x**2 * eps"
[[boundary]]
on = ["left", "top"]
kind = "dirichlet"
value = 2.0
[space]
degree = 2
[time]
end = 0.2
step = 0.1
[adapt]
enabled = false
[output]
probes = [[0.2, 0.3]]
"""


def probe(tmp_path, data, *settings):
    path = tmp_path / "case.toml"
    path.write_bytes(data.encode() if isinstance(data, str) else data)
    return run(path, overrides=dict(map(parse_override, settings)), quiet=True).summary["probes"]["u"][0]


def edited(old, new):
    assert old in CLEAN
    return CLEAN.replace(old, new)


SAME = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "CRLF": edited("\n", "\r\n"),
    "capitals": CLEAN.upper(),
    "spaces": edited('"left"', '" left "').replace('"heat"', '"heat "').replace("\n", " \t\n  "),
    "hard spaces": edited(" = ", "\u00a0=\u00a0"),
    "curly quotes": edited('"dirichlet"', "“dirichlet”"),
    "quoted numbers": edited("end = 0.2", 'end = "0.2"').replace("degree = 2", 'degree = " 2"').replace("1.5", '"1.5"'),
    "MATLAB operators": edited("x**2 * eps", "x.^2 .* eps;"),
    "MATLAB numbers": edited("eps = 0.5", "% small\neps = .5;  % it's small").replace("2.0", "2."),
    "single brackets": edited("[[material]]", "[material]").replace("[[0.2, 0.3]]", "[0.2, 0.3]"),
}


@pytest.mark.parametrize("name", SAME)
def test_other_spellings_give_the_same_result(tmp_path, name):
    assert probe(tmp_path, SAME[name]) == probe(tmp_path, CLEAN)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1.25", "1,25", "line 9.*decimal point"),
        ("1.25", '"1,25"', "decimal point"),
        ("1.25", "5%", "line 9"),
        ("[[0.2, 0.3]]", "[[0,2, 0,3]]", "decimal points"),
        ('"x**2 * eps"', "x**2", "line 10.*in quotes"),
        ("diffusivity", "difusivity", "Did you mean 'diffusivity'"),
        ("end = 0.2", "end = 0.2\nend = 1", "once"),
        ("end = 0.2", "end = 0.2\nEnd = 1", "twice"),
        ("[space]", f"[{'a.' * 3000}a]", "nested|more than the allowed"),  # a newer tomllib objects first
        ('"left"', '"lft"', "Did you mean 'left'"),
    ],
    ids=lambda text: text[:12],
)
def test_what_is_ambiguous_or_wrong_is_named(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        probe(tmp_path, edited(old, new))


@pytest.mark.parametrize("typed", [r"meshes\brain.vtu", r"meshes\\brain.vtu"])
def test_a_windows_path_is_no_escape_sequence(tmp_path, typed):
    (tmp_path / "case.toml").write_text(f'[mesh]\nfile = "{typed}"')
    assert load_document(str(tmp_path / "case.toml"))[0] == {"mesh": {"file": "meshes/brain.vtu"}}


@pytest.mark.parametrize(
    ("setting", "old", "new"),
    [
        ("Space.Degree = 3", "degree = 2", "degree = 3"),
        ("material.0.source=x*y", "x**2 * eps", "x*y"),
        ('material.0.source="x*y"', "x**2 * eps", "x*y"),
        ("material.1.diffusivity=2", "1.25", "2"),
        ("material={diffusivity = 2, source = 'x^2*eps'}", "1.25", "2"),
        ("constants.eps=.25", "eps = 0.5", "eps = 0.25"),
        ("boundary.0.on=left", '["left", "top"]', '"left"'),
        ("mesh.voronoi=5", "grid = [2, 2]", "voronoi = 5"),
        ("output.probes=[[.5, .5]]", "[[0.2, 0.3]]", "[[0.5, 0.5]]"),
    ],
)
def test_an_override_equals_an_edit(tmp_path, setting, old, new):
    assert probe(tmp_path, CLEAN, setting) == probe(tmp_path, edited(old, new)) != probe(tmp_path, CLEAN)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("space.degree", "KEY=VALUE"),
        ("degree=3", "unknown"),
        ("material.diffusivity=2", "as in material.0"),
        ("material.5.diffusivity=2", "list of 1"),
        ("space.degree.x=2", "has no keys"),
        ("constants.Eps=2", "no formula uses it. Did you mean 'eps'"),
        ("time.end=0,5", "decimal point"),
    ],
)
def test_a_wrong_override_is_refused(tmp_path, setting, message):
    with pytest.raises(InputError, match=message):
        probe(tmp_path, CLEAN, setting)


def test_a_flag_of_0_keeps_the_penalty_as_false_does(tmp_path):
    assert probe(tmp_path, CLEAN, "adapt.refine=true", "adapt.enabled=0") == probe(tmp_path, CLEAN)


def test_another_kind_of_mesh_keeps_the_keys_that_apply_to_it():
    of_any = {"periodic": ["x"], "agglomerate": 4, "agglomerate_method": "k-means"}
    grid = {"mesh": {"grid": [4, 4], "cell": "triangle"} | of_any}
    assert overridden(grid, {"mesh.voronoi": 9})["mesh"] == {"voronoi": 9} | of_any
    assert overridden(grid, {"mesh.scale": 2, "mesh.file": "a.vtk"})["mesh"].keys() == {"file", "scale", *of_any}


def test_an_overridden_mesh_file_starts_from_the_working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    document = overridden({"mesh": {"voronoi": 9, "seed": 1}}, {"mesh.file": "a.vtk"})
    assert document == {"mesh": {"file": str(tmp_path / "a.vtk")}}


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("space.degree=17", "at most 16"),
        ('space.degree="17"', "at most 16"),
        ("space.degree=2 +* x", "not a formula"),
        ("mesh.voronoi=1e12", "GB of memory"),
        ("mesh.grid=[1e6, 1e6]", "GB of memory"),
        ("time.step=1e-12", "too small"),
        ("material.0.source=9^(9^(9^9))", "larger than"),
        ("boundary.0.kind=robbin", "Did you mean 'robin'"),
        ("output.formats=[1]", "choices are"),
    ],
)
def test_limits_and_mistakes_are_refused_before_the_mesh_is_made(tmp_path, monkeypatch, setting, message):
    monkeypatch.setattr(mesh_source, "_generate", lambda *_, **__: pytest.fail("the mesh was made"))
    with pytest.raises(InputError, match=message):
        probe(tmp_path, CLEAN, setting)


def test_wall_times_are_read_as_sbatch_reads_them():
    expected = {"5": 300, "5:30": 330, "01:50:00": 6600, "1-2": 93600, "1-0:30": 88200, "1-0:0:1": 86401}
    assert {text: parse_walltime(text) for text in expected} == expected
    for text in ("", "0", "-5", "1h", "1:2:3:4", "nan"):
        with pytest.raises(InputError, match="hours:minutes:seconds"):
            parse_walltime(text)


def test_too_high_a_degree_names_the_key_that_set_it():
    case = {"model": "poisson", "mesh": {"grid": [1, 1, 1]}, "material": [{"diffusivity": 1}]}
    with pytest.raises(InputError, match="adapt.max_degree is 9"):
        run(case | {"adapt": {"max_degree": 9}})
