"""Bring what an older snapshot holds to the present format. Nothing else knows the older ones."""

from typing import Any

from lymph_mpi.parallel.tables import Table

_ADAPTIVE_COLUMNS = ("forecast", "underrated", "raised", "outdated", "diffusivity", "growth", "field_indicators")


def upgraded_record(record: dict[str, Any], version: int, has_mean: bool) -> dict[str, Any]:
    """`has_mean`: whether it stores the mean over its last step, as a damped one did."""
    if version < 2:
        display = {"oscillates": False, "hidden": [], "probed": []}
        if record["model"] == "waves":
            display = {"oscillates": True, "hidden": ["phi", "phi_t", "w_t"], "probed": ["u", "pressure"]}
        record = {"display": display} | record
        if adaptivity := record.get("adaptivity"):
            record["adaptivity"] = adaptivity | {"thresholds": [adaptivity.get("threshold") or 0.0]}
    if version < 3:
        disturbed, damped_steps, flips, _, implicit = [*record.get("memory", [False]), 0, 0, (), False][:5]
        record["ringing"] = {"disturbed": disturbed, "damped_steps": damped_steps, "flips": flips}
        record |= {"damped": has_mean, "implicit": bool(implicit), "window": None}
        record["display"] = record["display"] | {"interior": None}
    return record


def upgraded_columns(cells: Table, version: int) -> Table:
    """Those of the group `cells`. States had no values at points before version 3, and get their polynomial's."""
    if version >= 3 or "indicator" not in cells:
        return cells
    if version < 2:
        cells = cells | {"underrated": cells["caution"], "diffusivity": cells["diffusivity"][:, None]}
    kept = {f"adapt.{name}": cells[name] for name in (*_ADAPTIVE_COLUMNS, "amplification") if name in cells}
    species = cells["diffusivity"].shape[1]
    kept |= {f"adapt.{name}": cells[name][:, :species] for name in ("jump_gain", "jump_offset") if name in cells}
    references = {name.removeprefix("reference "): cells[name] for name in cells if name.startswith("reference ")}
    kept |= {f"adapt.{name}.reference": column for name, column in references.items()}
    if version < 2:
        del kept["adapt.outdated"]  # it has no indicators by field, so all are computed anew
    return {name: cells[name] for name in ("degree", "indicator", "final_indicator") if name in cells} | kept
