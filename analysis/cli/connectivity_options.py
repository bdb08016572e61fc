"""The options for regions and the temporal pipeline."""


class ConnectivityOptions:
    pass
