"""The moment tensor of slip on a fault, from its strike, dip and rake."""

from collections.abc import Mapping

import numpy as np

from lymph_mpi.arrays import Array
from lymph_mpi.case.section import Section
from lymph_mpi.errors import InputError
from lymph_mpi.expressions.coefficient import Coefficient, read_coefficient
from lymph_mpi.expressions.graph import Expression

ANGLES = ("strike", "dip", "rake")


def double_couple(strike: float, dip: float, rake: float) -> Array:
    """(3, 3), for a scalar moment of 1. The angles are in degrees, with x east, y north and z up.

    The strike runs clockwise from north, and the fault dips to its right. The rake is the direction in which the
    hanging wall slips, anticlockwise from the strike: 90 is a thrust.
    """
    strike, dip, rake = np.radians([strike, dip, rake])
    along = np.array([np.sin(strike), np.cos(strike), 0])
    up_dip = np.array([-np.cos(strike) * np.cos(dip), np.sin(strike) * np.cos(dip), np.sin(dip)])
    normal = np.cross(along, up_dip)  # into the hanging wall
    slip = np.cos(rake) * along + np.sin(rake) * up_dip
    tensor = np.outer(normal, slip) + np.outer(slip, normal)
    return np.where(np.abs(tensor) < 1e-15, 0.0, tensor)


def fault_moment(source: Section, symbols: Mapping[str, Expression], dimension: int) -> Coefficient:
    """Of a [[point_source]] with the three angles and a scalar moment."""
    if dimension != 3:
        raise InputError(f"{source.name}: strike, dip and rake are for a 3D mesh. Give 'moment' as a matrix.")
    strike = source.number("strike", low=-360, high=360)
    dip = source.number("dip", low=0, high=90)
    rake = source.number("rake", low=-360, high=360)
    scalar = read_coefficient(source.full("moment"), source.get("moment"), symbols, (0,), dimension)
    return Coefficient.of(scalar.name, double_couple(strike, dip, rake) * scalar.entries[0])
