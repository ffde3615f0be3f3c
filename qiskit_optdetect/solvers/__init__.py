"""How a measurement is optimised and bounded. Arrays in, arrays out. Internal."""
