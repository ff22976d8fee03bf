import importlib

from benchmarks.command import run_parts

NAMES = (
    "assembly solids reyna multigrid heat adaptivity steps release emilia meshes growth large large_solid ranks "
    "solid_ranks partition snapshots systems tables atlas refinement transport wave_costs specfem "
    "cell_models niederer finitewave"
)
PARTS = [importlib.import_module(f"benchmarks.{name}") for name in NAMES.split()]

run_parts("benchmark", "Benchmarks", "Every run has one thread for each rank.", PARTS, "--mesh")
