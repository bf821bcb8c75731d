"""The one reader of IQ recordings, whatever their form."""

from testbed.files.sigmf import Recording, read_recording

__all__ = ["Recording", "read_recording"]
