"""Readers for the files that users bring, and writers for SigMF and CSV.

`channels.read_channels` reads every form of channel file, and `recordings.open_recording` every
form of IQ recording. The other modules each serve one format for those two.
"""
