"""The assumptions that can identify the effect. Each is one subclass of `Identification`."""
