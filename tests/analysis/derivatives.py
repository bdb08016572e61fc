"""A run with fMRIPrep's results beside it. SimpleITK writes the transforms, and fMRIPrep's own
code resamples."""

import json
import warnings

import nibabel as nib
import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import SimpleITK as sitk
    from fmriprep.interfaces.resampling import ResampleSeries, reconstruct_fieldmap
    from fmriprep.utils.transforms import load_transforms

SPACE = "MNI152NLin2009cAsym"
STEM = "sub-01_task-rest"


def rigid(rng, mm, degrees):
    transform = sitk.AffineTransform(3)
    transform.SetMatrix(
        Rotation.from_rotvec(rng.normal(0, np.radians(degrees), 3)).as_matrix().ravel()
    )
    transform.SetTranslation(rng.normal(0, mm, 3))
    transform.SetCenter((3.0, -2.0, 1.0))
    return transform


class Results:
    """`grid` is the template's image, and `folder` has fMRIPrep's layout."""

    def __init__(self, folder, grid, frames, direction="j-", field=True, size=1.0):
        rng, self.folder, self.grid = np.random.default_rng(0), folder, grid
        self.func, anat, fmap = (folder / "sub-01" / each for each in ("func", "anat", "fmap"))
        for each in self.func, anat, fmap:
            each.mkdir(parents=True)
        (folder / "dataset_description.json").write_text(
            json.dumps({"GeneratedBy": [{"Version": "24.1"}]})
        )
        self.motion = self.func / f"{STEM}_from-orig_to-boldref_mode-image_desc-hmc_xfm.txt"
        entries = []
        for number in range(frames):
            sitk.WriteTransform(rigid(rng, 0.5 * size, 0.5 * size), str(self.motion))
            entries.append(
                self.motion.read_text()
                .split("\n", 1)[1]
                .replace("#Transform 0", f"#Transform {number}")
            )
        self.motion.write_text("#Insight Transform File V1.0\n" + "".join(entries))
        self.coreg = self.func / f"{STEM}_from-boldref_to-T1w_mode-image_desc-coreg_xfm.txt"
        sitk.WriteTransform(rigid(rng, 2, 2), str(self.coreg))
        warp = sitk.GetImageFromArray(
            25 * ndimage.gaussian_filter(rng.standard_normal((24, 24, 24, 3)), (2, 2, 2, 0)), True
        )
        warp.SetSpacing((14.0,) * 3)
        warp.SetOrigin((-160.0,) * 3)
        self.template = anat / f"sub-01_from-T1w_to-{SPACE}_mode-image_xfm.h5"
        sitk.WriteTransform(
            sitk.CompositeTransform([rigid(rng, 2, 2), sitk.DisplacementFieldTransform(warp)]),
            str(self.template),
        )
        self.sidecar, self.field = (
            {"PhaseEncodingDirection": direction, "TotalReadoutTime": 0.04, "RepetitionTime": 1.0},
            None,
        )
        if field:
            to_field = self.func / f"{STEM}_from-boldref_to-auto00000_mode-image_desc-fmap_xfm.txt"
            sitk.WriteTransform(rigid(rng, 1, 1), str(to_field))
            knots = nib.Nifti1Image(
                rng.normal(0, 25, (11, 11, 11)).astype(np.float32),
                from_matvec(40 * np.eye(3), (-200,) * 3),
            )
            nib.save(knots, fmap / "sub-01_fmapid-auto00000_desc-coeff_fieldmap.nii.gz")
            reference = nib.Nifti1Image(
                np.zeros((61,) * 3, np.float32), from_matvec(5 * np.eye(3), (-150,) * 3)
            )
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                chain = load_transforms([to_field, self.coreg, self.template], [True, False, False])
                nib.save(
                    reconstruct_fieldmap([knots], reference, grid, chain), folder / "field.nii"
                )
            self.field = folder / "field.nii"

    def resampled(self, path):
        """As (i, j, k, time) on the template's grid."""
        nib.save(self.grid, self.folder / "grid.nii")
        unwarping = {
            "fieldmap": self.field,
            "ro_time": 0.04,
            "pe_dir": self.sidecar["PhaseEncodingDirection"],
        }
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = ResampleSeries(
                in_file=path, ref_file=self.folder / "grid.nii", jacobian=bool(self.field),
                transforms=[self.motion, self.coreg, self.template],
                **(unwarping if self.field else {}),
            ).run(cwd=self.folder)  # fmt: skip
        return nib.load(result.outputs.out_file)


def means_of(image, labels):
    values = image.get_fdata(dtype=np.float32)
    return np.stack([values[labels == each].mean(axis=0) for each in np.unique(labels)[1:]], axis=1)
