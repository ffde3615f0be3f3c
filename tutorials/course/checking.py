"""The one call that checks an exercise."""

import inspect
import warnings

from course.exercises import EXERCISES
from course.forms import WrongFormError
from qiskit_optdetect import InvalidInputError


def check(name: str) -> None:
    """Test your variable of that name, and print a hint if it is not right yet."""
    if not isinstance(name, str):
        print('Put the name of the variable in quotes, as in check("skewed_circuit").')
        return
    if name not in EXERCISES:
        raise ValueError(f"No exercise asks for {name!r}. Use the name that the exercise gives.")
    variables = inspect.stack(context=0)[1].frame.f_globals
    if name not in variables:
        print(f"{name} is not defined yet.")
        return
    try:
        with warnings.catch_warnings(action="ignore"):
            hint = next(EXERCISES[name](variables[name]), None)
    except (WrongFormError, InvalidInputError) as error:
        hint = str(error)
    print(f"Not yet. {hint}" if hint else "True: it passes every test.")
