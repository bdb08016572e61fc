"""Register a mean image to a template with ANTs: MOVING FIXED OUTPUT.h5.

It needs only antspyx, so it can run in an environment of its own.
"""

import shutil
import sys
import tempfile

import ants


def register(moving_path: str, fixed_path: str, output: str) -> None:
    moving = ants.n4_bias_field_correction(ants.image_read(moving_path))
    moving = moving * ants.get_mask(moving)
    with tempfile.TemporaryDirectory() as folder:
        result = ants.registration(
            ants.image_read(fixed_path),
            moving,
            "SyN",
            outprefix=f"{folder}/",
            write_composite_transform=True,
            random_seed=1,
        )
        shutil.copy(result["fwdtransforms"], output)


if __name__ == "__main__":
    register(*sys.argv[1:])
