"""Read states from circuits, overlaps and measured data, and gather them in a `Source`."""
