"""Run the examples, and redraw the pictures of the gallery."""

import argparse
import io
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).parents[1]
PICTURES = ROOT / "docs" / "gallery" / "pictures"
LARGEST, WIDEST = 40_000, 1100  # bytes and pixels

# For each picture, the options of `run` and of `plot`. Those of `run` only shorten the long examples.
RECIPES = {
    "poisson": ("", ""),
    "poisson-adaptive": ("", ""),
    "poisson-cube": ("", ""),
    "corner": ("", ""),
    "heat-layer": ("", ""),
    "fisher-wave": ("", ""),
    "brain-front": ("", "--time 6"),
    "solid-front": ("", ""),
    "round-front": ("", "--field u --field degree --time 25"),
    "brain-atlas": ("", "--field arrival_u --view 170 10 --plane z=-15"),
    "spiral": ("--set time.end=700", "--field u --field degree"),
    "heterodimer": ("", "--field misfolded --field arrival_misfolded"),
    "cardiac-slab": ("", "--field u --field arrival_u"),
    "niederer": ("", "--field arrival_V --plane z=1.5"),
    "s1-s2": ("", "--field activation_2 --field duration_1"),
    "gray-scott": ("", "--field v"),
    "plume": ("", ""),
    "bidomain": ("", "--field V --field phi"),
    "seismic-basin": ("", "--field u_t --time 2"),
    "coupled-waves": ("", "--field pressure --field u_t --time 0.32"),
    "layered-basin": ("", "--field u_t_y --time 3"),
    "site-response": ("", ""),
    "layer-over-half-space": ("", ""),
    "emilia": ("--set space.degree=3 --set time.step=0.008 --set time.end=2 --set output.every=0", "--field u_t"),
    "wall": ("", "--field u --plane y=0.15 --view -30 20"),
}
# These pictures are drawn by a script in examples/, which writes the file named here.
SCRIPTS = {"site-response": "response.png", "layer-over-half-space": "comparison.png"}
WITH_HISTORY = ("s1-s2",)


def program(*words: object) -> None:
    subprocess.run([sys.executable, "-m", "lymph_mpi", *map(str, words)], check=True, stdout=subprocess.DEVNULL)


def shrink(source: Path, target: Path) -> None:
    """As WebP, at the best quality that stays small."""
    with Image.open(source) as opened:
        picture = opened.convert("RGB")
    picture.thumbnail((WIDEST, WIDEST), Image.Resampling.LANCZOS)
    for quality in range(92, 0, -4):
        picture.save(data := io.BytesIO(), "WEBP", quality=quality, method=6)
        if data.tell() <= LARGEST:
            break
    target.write_bytes(data.getvalue())


def case_of(name: str, arguments: argparse.Namespace) -> list[object] | str:
    """The words that name the case, or what it lacks."""
    if name == "emilia":
        return [name, "--set", f"mesh.file={arguments.emilia}"] if arguments.emilia else "give its mesh with --emilia"
    if name == "brain-atlas":
        if not arguments.atlas:
            return "give its images with --atlas"
        return [name, "--set", f"images.grey={arguments.atlas[0]}", "--set", f"images.white={arguments.atlas[1]}"]
    if name == "niederer":
        return [name, "--set", f"cell_model.file={arguments.cell}"] if arguments.cell else "give its model with --cell"
    if name != "wall":
        return [name]
    if not shutil.which("gmsh"):
        return "it needs the program gmsh"
    mesh = arguments.output / "wall.msh"
    subprocess.run(["gmsh", "-3", "-v", "2", ROOT / "examples" / "wall.geo", "-o", mesh], check=True)
    return [ROOT / "examples" / "wall.toml", "--set", f"mesh.file={mesh}"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/gallery", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"default: all of {', '.join(RECIPES)}")
    parser.add_argument("-o", "--output", type=Path, default=ROOT / "results" / "gallery", help="folder for the runs")
    parser.add_argument("--emilia", type=Path, metavar="PATH", help="lymph's MeshEmilia.mat")
    parser.add_argument("--atlas", type=Path, nargs=2, metavar=("GREY", "WHITE"), help="the images of brain-atlas")
    parser.add_argument("--cell", type=Path, metavar="PATH", help="the CellML file of niederer")
    parser.add_argument("--reuse", action="store_true", help="draw from the runs that are there")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(RECIPES):
        parser.error(f"there is no picture {', '.join(sorted(unknown))}")
    arguments.output.mkdir(parents=True, exist_ok=True)
    for name in arguments.names or RECIPES:
        folder, (running, plotting) = arguments.output / name, map(shlex.split, RECIPES[name])
        if not (arguments.reuse and (folder / "summary.json").exists()):
            if isinstance(case := case_of(name, arguments), str):
                print(f"skipped {name}: {case}")
                continue
            program("run", *case, "-o", folder, "--overwrite", "--set", 'output.formats=["csv"]', *running)
        picture = folder / SCRIPTS.get(name, "gallery.png")
        if name in SCRIPTS:
            subprocess.run([sys.executable, ROOT / "examples" / f"{name.replace('-', '_')}.py", folder], check=True)
        else:
            program("plot", folder, "-o", picture, *plotting)
        shrink(picture, target := PICTURES / f"{name}.webp")
        print(f"wrote {target}, {target.stat().st_size / 1000:.0f} kB", flush=True)
        if name in WITH_HISTORY:
            program("plot", folder)
            shrink(folder / "history.png", PICTURES / f"{name}-history.webp")


if __name__ == "__main__":
    main()
