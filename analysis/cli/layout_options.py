"""The options for what a raw file does not say of itself."""


class LayoutOptions:
    pass
