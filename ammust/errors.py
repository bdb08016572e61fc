"""The errors that users can mend."""


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


class TooLargeError(InputError):
    """A result that would exceed a memory limit. Raised before the limit is passed."""


def describe_bytes(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if count < 1000:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"
