"""A few poses of a moving head that stand in for all of its frames."""

import numpy as np

from ammust import Resampling
from ammust.arrays import Array

# A pose stands for frames that lie within this many voxels of it, as a root mean square.
_TOLERANCE = 0.2
_MOST_POSES = 5
_LANDMARKS = 20
# Below this share of the largest, a frame's weight is rounding: the frame was censored.
_UNUSED = 1e-9


def representative_poses(resampling: Resampling, frame_weights: Array) -> dict[int, float]:
    """A few frames, each with the share of `frame_weights` that it stands for."""
    if resampling.motion is None:
        return {0: 1.0}
    frames = np.flatnonzero(frame_weights > _UNUSED * frame_weights.max())
    points = resampling.points.reshape(3, -1)
    if resampling.support is not None:
        points = points[:, resampling.support.ravel()]
    landmarks = points[:, :: 1 + points.shape[1] // _LANDMARKS]
    motion = resampling.motion[frames]
    places = (motion[:, :3, :3] @ landmarks + motion[:, :3, 3:]).reshape(len(frames), -1)
    labels = _clusters(places, _TOLERANCE**2 * landmarks.shape[1])
    shares = frame_weights[frames] / frame_weights[frames].sum()
    poses = {}
    for label in np.unique(labels):
        members = np.flatnonzero(labels == label)
        distances = np.linalg.norm(places[members] - places[members].mean(axis=0), axis=1)
        poses[int(frames[members[distances.argmin()]])] = float(shares[members].sum())
    return poses


def _clusters(places: Array, tolerated_square: float) -> Array:
    # Imported here because only a moving head needs it.
    from scipy.cluster.vq import kmeans2

    centres = places.mean(axis=0, keepdims=True)
    labels = np.zeros(len(places), int)
    while len(centres) < _MOST_POSES:
        squares = ((places - centres[labels]) ** 2).sum(axis=1)
        if squares.mean() < tolerated_square:
            break
        starts = np.vstack([centres, places[squares.argmax()]])
        centres, labels = kmeans2(places, starts, minit="matrix")
    return labels
