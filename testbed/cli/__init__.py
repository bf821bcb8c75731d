"""The commands, and the only place that wires the simulator to the controller."""
