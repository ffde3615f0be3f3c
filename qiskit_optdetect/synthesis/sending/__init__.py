"""The circuits before a measurement: they prepare a state, or probe a channel."""
