"""From a selection to an estimate: sandwiches, evidence, tests and diagnostics."""
