"""Signal processing on arrays of samples: no I/O and no clock."""
