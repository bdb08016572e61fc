"""The options for an audit of finished images."""


class ImageOptions:
    pass
