"""What the readers of users' NIfTI files share."""

import zlib

from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError

UNREADABLE = (OSError, EOFError, ValueError, zlib.error, ImageFileError, HeaderDataError)
TEMPLATE_CODES = {3: "Talairach space", 4: "MNI space", 5: "a template's space"}
