"""`ammust audit` on a NIfTI series."""

from pathlib import Path

from ammust import InputError
from analysis.cli import groups
from analysis.cli.connectivity_options import ConnectivityOptions
from analysis.cli.declaring import Options, given_flags
from analysis.cli.image_options import ImageOptions
from analysis.cli.terminal import progress_bar, warn
from analysis.commands.connectivity import pipeline_of, regions_of
from analysis.output.staging import earlier_results

_SHARED_WITH_RAW_DATA = ("--accelerate", "--multiband", "--caipi-shift", "--tr")


def is_image(path: Path) -> bool:
    return path.name.lower().endswith((".nii", ".nii.gz"))


def audit_image(options: Options) -> None:
    # Imported here so that an audit of raw data does not wait for them.
    from analysis.images.estimate import ImageAudit
    from analysis.images.output import owned_by
    from analysis.images.protocol import read_protocol
    from analysis.images.scanner_space import check_scanner_space
    from analysis.images.source import ImageFile

    _refuse_options_for_raw_data(options)
    image = ImageFile(options.source)
    check_scanner_space(image)
    earlier_results(options.output, owned_by(image.stem), options.overwrite)
    acceleration = None if options.accelerate == 1 else options.accelerate
    protocol = read_protocol(
        image, acceleration, options.phase_encoding, options.multiband, options.caipi_shift
    )
    pipeline, regions = pipeline_of(options), regions_of(options, image.space, image.geometry)
    with progress_bar("Reading", image.frames) as progress:
        result = ImageAudit(image, protocol, pipeline, regions, options.tr, progress)
    report = result.save(options.output, overwrite=options.overwrite)
    warn(result.summary["warnings"])
    print(f"{result.summary['finding']}\nReport: {report}")


def _refuse_options_for_raw_data(options: Options) -> None:
    of_raw_data = [each for each in groups.AUDIT if each not in (ConnectivityOptions, ImageOptions)]
    for flag in (flag for group in of_raw_data for flag in given_flags(group, options)):
        if flag not in _SHARED_WITH_RAW_DATA:
            raise InputError(
                f"{flag} needs raw data, and {options.source.name} holds finished images. "
                "Leave it out, or give the raw file."
            )
