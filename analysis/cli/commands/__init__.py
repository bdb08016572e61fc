"""What each command does with its settings."""

from analysis.cli.declaring import Options
from analysis.settings.audit import Settings
from analysis.settings.declaring import values_of


def settings_of(options: Options) -> Settings:
    return Settings().changed(**values_of(Settings, options))
