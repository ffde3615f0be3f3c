"""What the notebooks of the course share: the checks of the exercises, and the sliders."""

from course.checking import check
from course.moving_picture import sliders

__all__ = ["check", "sliders"]
