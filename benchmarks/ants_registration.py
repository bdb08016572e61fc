"""Realign a run and register it to a template with ANTs: BOLD ANATOMY TEMPLATE MOTION.txt OUT.h5.

MOTION.txt is kept if it exists. The script needs only antspyx, so it can run in an
environment of its own.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import ants


def realign(bold: str, output: Path, folder: str) -> None:
    frames = ants.ndimage_to_list(ants.image_read(bold))
    lines = ["#Insight Transform File V1.0"]
    for number, frame in enumerate(frames):
        result = ants.registration(
            frames[len(frames) // 2],
            frame,
            "Rigid",
            "Identity",
            outprefix=f"{folder}/",
            aff_metric="GC",
            aff_iterations=(30,),
            aff_shrink_factors=(1,),
            aff_smoothing_sigmas=(1,),
            grad_step=0.05,
            random_seed=1,
        )
        transform = ants.read_transform(result["fwdtransforms"][0])
        lines += [
            f"#Transform {number}",
            "Transform: AffineTransform_float_3_3",
            f"Parameters: {' '.join(map(str, transform.parameters))}",
            f"FixedParameters: {' '.join(map(str, transform.fixed_parameters))}",
        ]
    output.write_text("\n".join(lines) + "\n")


def register(anatomy: str, template: str, output: Path, folder: str) -> None:
    moving = ants.n4_bias_field_correction(ants.image_read(anatomy))
    result = ants.registration(
        ants.image_read(template),
        moving * ants.get_mask(moving),
        "SyN",
        outprefix=f"{folder}/",
        write_composite_transform=True,
        random_seed=1,
    )
    shutil.copy(result["fwdtransforms"], output)


if __name__ == "__main__":
    bold, anatomy, template, motion, composite = sys.argv[1:]
    with tempfile.TemporaryDirectory() as scratch:
        if not Path(motion).exists():
            realign(bold, Path(motion), scratch)
        register(anatomy, template, Path(composite), scratch)
