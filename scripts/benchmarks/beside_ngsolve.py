"""Poisson on simplices, by lymph_mpi with its default solver and by NGSolve with each of its own."""

from benchmarks.cases import NO_OUTPUT, error, smooth_poisson
from benchmarks.mesh_files import for_peers
from benchmarks.peers.environment import ngsolve_run
from benchmarks.processes import best_of, call, whole_process
from benchmarks.report import Table, at_least, at_most

_PHASES = {
    "assembly": "Assembly (s)",
    "solution": "Mesh to solution (s)",
    "first": "The same in a new process (s)",
    "process": "Launch to exit (s)",
}


def _peer_sides(peer):
    """With its Cholesky, which the process ran, and with the fastest of its iterations put in its place."""
    solves, timings = peer["solves"], peer["timings"]
    fastest = min((method for method in solves if method != "Cholesky"), key=lambda method: solves[method]["seconds"])
    for method in ("Cholesky", fastest):
        solve = solves[method]
        solution = timings["assembly"] + timings["load"] + solve["seconds"]
        process = timings["process"] - solves["Cholesky"]["first"] + solve["first"]
        first = timings["first system"] + solve["first"]
        more = {"solution": solution, "first": first, "process": process}
        yield f"NGSolve, {method}", solve | {"timings": timings | more}


def compare(options, mesh, dimension, label, bounds, goals):
    """`bounds` maps each degree to the speeds, over NGSolve's with Cholesky, that are targets, by phase."""
    repeats, rows, compiling = options.size(3, 1), [], []
    jobs = [smooth_poisson(mesh, degree, dimension=dimension) for degree in bounds]
    warm = best_of(repeats, "jobs:run", [job | {"mesh_in_memory": True} for job in jobs])
    for degree, job, ours, penalties in zip(bounds, jobs, warm, call("jobs:penalties_times_height", jobs), strict=True):
        whole = whole_process(options.size(2, 1), job["case"], job["overrides"] | NO_OUTPUT, options.scratch("process"))
        ours["timings"]["process"] = whole["timings"]["process"]
        ours["timings"]["first"] = sum(whole["timings"][phase] for phase in ("assembly", "load", "solve"))
        ours |= {"error": error(ours), "iterations": ours["linear_iterations"]}
        peer = ngsolve_run("poisson", mesh=for_peers(mesh), degree=degree, penalties=penalties, repeats=repeats - 1)
        compiling.append(peer["compiling"])
        direct, iterative = _peer_sides(peer)
        for code, result in ((f"lymph_mpi, {ours['linear_solver']}", ours), direct, iterative):
            times = {heading: result["timings"][phase] for phase, heading in _PHASES.items()}
            rows.append(
                {"p": degree, "Code": code, **times, "Iterations": result["iterations"], "L² error": result["error"]}
            )
        for phase, bound in bounds[degree].items():
            speed = direct[1]["timings"][phase] / ours["timings"][phase]
            goals.append(at_least(f"{_PHASES[phase][:-4]}, p = {degree}: times NGSolve's speed", speed, bound))
        ratio = ours["error"] / direct[1]["error"]
        goals.append(at_most(f"p = {degree}: factor between our error and NGSolve's", max(ratio, 1 / ratio), 1.05))
    caption = (
        f"{label} beside NGSolve {peer['version']}, both with our computed penalty. Assembly and mesh to solution are "
        f"the best of {repeats} in a running process, from a mesh in memory. Our assembly counts bases, penalty "
        "and the hand-over to PETSc, and NGSolve's its space and matrix graph. Launch to exit also counts imports, "
        f"reading the mesh and measuring the error. NGSolve's forms are compiled to {peer['compiled']}, which takes "
        f"{min(compiling):.1f} s more in each process and is counted nowhere."
    )
    return Table("ngsolve", caption, rows)
