"""The example brain-atlas and the changes that its page suggests, on a made-up brain."""

import json
import shlex
from pathlib import Path

import nibabel
import numpy as np
import pytest
from images.files import placed, save
from support import code_blocks

from lymph_mpi.cli.main import main

SHAPE = (12, 10, 10)
# As in many scanners, the first axis runs from right to left.
AFFINE = np.array([[-8, 0, 0, 44], [0, 8, 0, -48], [0, 0, 8, -62], [0, 0, 0, 1.0]])
SMALL = shlex.split("--set mesh.agglomerate=16 --set time.end=0.4 --set space.degree=2 --set output.formats=[]")


@pytest.fixture
def x(tmp_path, monkeypatch):
    """Writes the images, and gives each voxel's distance to the right."""
    monkeypatch.chdir(tmp_path)
    x, y, z = placed(AFFINE, np.indices(SHAPE))
    radius = np.sqrt((x / 48) ** 2 + ((y + 12) / 40) ** 2 + ((z + 26) / 40) ** 2)
    save("wm.nii.gz", np.uint8(255) * (radius < 0.6), AFFINE)
    save("gm.nii.gz", np.uint8(255) * ((radius >= 0.6) & (radius < 1)), AFFINE)
    save("pet.nii.gz", 1.2 - x / 300, AFFINE)
    save("dti_V1.nii.gz", np.ones((*SHAPE, 1)) * [0.6, 0.8, 0], AFFINE)
    return x


def test_left_is_left(x):
    script = "".join(code_blocks("docs/gallery/brain-atlas.md", "sh")).replace("\\\n", " ")
    runs = [shlex.split(line)[1:] for line in script.splitlines() if line.startswith("lymph-mpi run")]
    assert len(runs) == 3
    for words in runs:
        main([*words, *SMALL])
        means = json.loads(Path("results/brain-atlas/summary.json").read_text())["measures"]
        assert means["left"] > 1.5 * abs(means["right"])
        main(["export", "results/brain-atlas", "-o", "u.nii", "--force"])
        u = nibabel.load("u.nii").get_fdata()
        assert x.flat[np.nanargmax(u)] < -10
