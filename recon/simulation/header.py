"""The XML header of a simulated run, built with the ISMRMRD package's own schema classes."""

from typing import Any

import numpy as np
from ismrmrd import xsd

from recon.simulation.readout import DWELL_US, EpiReadout
from recon.simulation.run import SimulatedRun

NOISE_BANDWIDTH = 0.793
_ECHO_TIME_MS = 30.0


def reference_encoding(run: SimulatedRun) -> int:
    """A gradient-echo reference of an EPI run has a trajectory, and so an encoding, of its own."""
    settings = run.settings
    return int(settings.epi and not settings.has_epi_reference and len(run.calibration_lines) > 0)


def header_xml(run: SimulatedRun) -> bytes:
    settings = run.settings
    series = _encoding(run, settings.frames)
    series.encodingLimits.kspace_encoding_step_1.minimum = run.first_row
    series.parallelImaging = _parallel_imaging(run)
    header = xsd.ismrmrdHeader(
        acquisitionSystemInformation=xsd.acquisitionSystemInformationType(
            systemVendor="AMMUST simulator",
            relativeReceiverNoiseBandwidth=NOISE_BANDWIDTH,
            receiverChannels=settings.coils,
        ),
        experimentalConditions=xsd.experimentalConditionsType(H1resonanceFrequency_Hz=127_730_000),
        encoding=[series, *[_encoding(run, 1)] * reference_encoding(run)],
        sequenceParameters=xsd.sequenceParametersType(TR=[1000.0 * settings.tr]),
    )
    if run.readout:
        series.trajectory = xsd.trajectoryType.EPI
        series.trajectoryDescription = _conventional_epi(run, run.readout)
        series.echoTrainLength = -(-len(run.lines) // settings.shots)
        series.encodingLimits.segment = _limit(settings.shots)
        header.sequenceParameters.TE = [_ECHO_TIME_MS]
        header.sequenceParameters.echo_spacing = [round(1000 * run.readout.echo_spacing, 6)]
    if settings.multiband > 1:
        shift = xsd.userParameterDoubleType(name="caipi_shift", value=float(run.stack.bands.shift))
        header.userParameters = xsd.userParametersType(userParameterDouble=[shift])
    return xsd.ToXML(header).encode()


def _limit(count: int, centre: int = 0) -> Any:
    return xsd.limitType(minimum=0, maximum=count - 1, center=centre)


def _encoding(run: SimulatedRun, repetitions: int) -> Any:
    grid, voxel = run.grid, run.stack.voxel

    def space(columns: int) -> Any:
        width, height = columns * voxel[0], grid.rows * voxel[1]
        return xsd.encodingSpaceType(
            matrixSize=xsd.matrixSizeType(x=columns, y=grid.rows, z=1),
            fieldOfView_mm=xsd.fieldOfViewMm(x=width, y=height, z=float(voxel[2])),
        )

    return xsd.encodingType(
        encodedSpace=space(grid.columns),
        reconSpace=space(grid.image_columns),
        encodingLimits=xsd.encodingLimitsType(
            kspace_encoding_step_1=_limit(grid.rows, grid.rows // 2),
            slice=_limit(run.settings.slices),
            repetition=_limit(repetitions),
        ),
        trajectory=xsd.trajectoryType.CARTESIAN,
    )


def _parallel_imaging(run: SimulatedRun) -> Any:
    settings, bands = run.settings, run.stack.bands
    result = xsd.parallelImagingType(
        accelerationFactor=xsd.accelerationFactorType(
            kspace_encoding_step_1=settings.acceleration, kspace_encoding_step_2=1
        ),
        calibrationMode=xsd.calibrationModeType.SEPARATE,
    )
    if bands.factor > 1:
        gap = float(len(bands.groups) * settings.slice_thickness)
        result.multiband = xsd.multibandType(
            spacing=[xsd.multibandSpacingType(dZ=np.full(bands.factor - 1, gap).tolist())],
            # The schema gives no unit. This is in cycles per mm, from one line to the next.
            deltaKz=float(bands.shift * settings.acceleration / gap),
            multiband_factor=bands.factor,
            calibration=xsd.multibandCalibrationType.SEPARABLE2_D,
            calibration_encoding=reference_encoding(run),
        )
    return result


def _conventional_epi(run: SimulatedRun, readout: EpiReadout) -> Any:
    ramp = readout.ramp
    whole_numbers = {
        "etl": -(-len(run.lines) // run.settings.shots),
        "numberOfNavigators": run.settings.navigators,
        "rampUpTime": ramp.rise,
        "rampDownTime": ramp.fall,
        "flatTopTime": ramp.flat_top,
        "acqDelayTime": ramp.delay,
        "numSamples": run.grid.samples,
    }
    return xsd.trajectoryDescriptionType(
        identifier="ConventionalEPI",
        userParameterLong=[
            xsd.userParameterLongType(name=name, value=int(value))
            for name, value in whole_numbers.items()
        ],
        userParameterDouble=[xsd.userParameterDoubleType(name="dwellTime", value=DWELL_US)],
    )
