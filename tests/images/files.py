"""Small images with known content."""

from pathlib import Path

import nibabel
import numpy as np
from scipy.spatial.transform import Rotation

from lymph_mpi.case.images import load_images, with_images
from lymph_mpi.expressions.coefficient import cell_symbols, read_coefficient
from lymph_mpi.expressions.evaluation import evaluate


def oblique(seed):
    """Turned, with unequal voxels, and mirrored for odd seeds. Single precision holds it, as a header must."""
    random = np.random.default_rng(seed)
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_rotvec(random.normal(size=3)).as_matrix() * random.uniform(0.7, 1.6, 3)
    affine[:3, 1] *= (-1) ** seed
    affine[:3, 3] = random.uniform(-50, 50, 3)
    return affine.astype(np.float32).astype(float)


def placed(affine, indices):
    """(3, ...) -> (3, ...)."""
    return np.tensordot(affine[:3, :3], indices, 1) + affine[:3, 3].reshape(3, *[1] * (np.ndim(indices) - 1))


def save(path, values, affine=None):
    nibabel.save(nibabel.Nifti1Image(values, np.eye(4) if affine is None else affine), path)
    return str(path)


def sample(images, formula, points, ranks=(0,), **document):
    """The formula at points (dimension, n), with the entries of a vector or a matrix first."""
    points = np.asarray(points, dtype=float)
    loaded = load_images({"images": images, **document}, Path())
    symbols = with_images(cell_symbols({}, len(points)), loaded, len(points))
    coefficient = read_coefficient("k", formula, symbols, ranks, len(points))
    values = evaluate(coefficient.entries, dict(zip("xyz", points, strict=False)).__getitem__)
    return np.array([np.broadcast_to(own, points.shape[1:]) for own in values]).reshape(*coefficient.shape, -1)
