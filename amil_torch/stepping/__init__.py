"""The carried state and the step: what both engines run."""
