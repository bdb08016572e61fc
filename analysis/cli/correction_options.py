"""The options for the corrections before and after a method."""


class CorrectionOptions:
    pass
