"""Real radios, through SoapySDR's Python binding."""
