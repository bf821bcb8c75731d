"""A SoapySDR driver module that attaches a device to the simulated air, and its builder."""
