"""The long simulations behind the manual: ``python -m benchmarks.validation``."""
