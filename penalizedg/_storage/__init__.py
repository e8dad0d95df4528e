"""The saved format. No other part of the package knows that it has versions."""

from . import former_paths as former_paths
