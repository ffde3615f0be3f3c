"""Labels, and the one rule by which priors, tables and POVMs are matched to them.

Names are matched to labels, and numbers are positions. The keys of a dict are always names. The
index or the columns of a pandas object are names if they are text. Names that are the labels, each
once, give the order. Names that have nothing to do with the labels leave the order as it is. Any
mixture of the two is refused.
"""

import numbers
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.exceptions import InvalidInputError, warn
from qiskit_optdetect.inputs.conversion import as_list

Names = tuple[str, ...]


class Headings(NamedTuple):
    """The names of a table's rows and columns. None where they are only positions."""

    rows: Names | None = None
    columns: Names | None = None

    @classmethod
    def of(cls, table: Any) -> "Headings":
        """The headings of a pandas table. Anything else has none."""
        if not hasattr(table, "columns"):
            return cls()
        return cls(_text_names(getattr(table, "index", ())), _text_names(table.columns))

    @classmethod
    def of_text(cls, rows: Sequence[str] | None, columns: Sequence[str] | None) -> "Headings":
        """The headings of a table in a file, where everything is text."""
        return cls(unless_counting(rows), unless_counting(columns))


def unless_counting(names: Sequence[str] | None) -> Names | None:
    """The names, or None if they are "0", "1", "2" and so on, which only number the positions."""
    if names is None or list(names) == [str(index) for index in range(len(names))]:
        return None
    return tuple(names)


def checked_labels(labels: object, count: int, item: str = "state") -> Names:
    texts = tuple(str(label) for label in as_list(labels, "labels"))
    if len(texts) != count:
        raise InvalidInputError(
            f"labels has {len(texts)} entries, but there are {count} {item}s. "
            f"Pass one label for each {item}."
        )
    return texts


def default_labels(items: Sequence[object], item: str = "state") -> Names:
    """Distinct labels: its own text for an item such as "0+", and the position for any other."""
    texts = {each for each in items if isinstance(each, str)}
    positions = [index for index, each in enumerate(items) if not isinstance(each, str)]
    prefix = f"{item} " if texts and texts & set(map(str, positions)) else ""
    labels: dict[str, None] = {}
    for index, each in enumerate(items):
        wanted = each if isinstance(each, str) else f"{prefix}{index}"
        labels[unused_label(wanted, labels)] = None
    return tuple(labels)


def unused_label(wanted: str, taken: Collection[str | None]) -> str:
    """`wanted`, with a number after it if that is taken."""
    label, count = wanted, 1
    while label in taken:
        count += 1
        label = f"{wanted} ({count})"
    return label


def order_of(names: Sequence[str] | None, labels: Sequence[str], what: str) -> list[int] | None:
    """Where each label is among `names`; None if the order stays as it is."""
    if names is None or tuple(names) == tuple(labels):
        return None
    place = {name: index for index, name in enumerate(names)}
    if len(place) == len(names) == len(labels) and set(place) == set(labels):
        return [place[label] for label in labels]
    known = set(labels)
    misplaced = [name for name, label in zip(names, labels) if name != label and name in known]
    if misplaced and len(names) == len(labels):
        raise InvalidInputError(
            f"{what} has the names {_listed(names)}, but the labels are {_listed(labels)}. Use "
            "each label once as a name, or pass plain numbers in the order of the labels."
        )
    return None


def matched(table: Array, headings: Headings, rows: Names, columns: Names, what: str) -> Array:
    """Put a table's rows and columns in the order of the labels."""
    for axis, (names, labels) in enumerate(zip(headings, (rows, columns))):
        order = order_of(names, labels, what)
        if order is not None:
            table = table.take(order, axis)
    return table


def aligned(values: Any, items: Any, labels: Any = None) -> Any:
    """Turn a pandas Series of priors or labels into a list in the order of `items`.

    That order is clear if `items` or `labels` is a Series with the same index, such as another
    column of the same table. It is also clear if the index holds the user's integer labels. In all
    other cases `values` is returned as it is.
    """
    if not _is_series(values):
        return values
    keys = list(values.index)
    value_of = dict(zip(keys, values))
    orders = [list(other.index) for other in (items, labels) if _is_series(other)]
    own_labels = items if labels is None and isinstance(items, Mapping) else labels
    is_numbered = keys == list(range(len(keys)))
    if isinstance(own_labels, Collection) and not is_numbered and _are_integers(own_labels):
        orders.append(list(own_labels))
    for order in orders:
        if order == keys:
            return list(values)
        if len(order) == len(value_of) == len(keys) and set(order) == set(keys):
            return [value_of[key] for key in order]
    return values


def in_order(priors: Any, labels: Names) -> object:
    """Priors in a dict or a pandas Series, as a list in the order of `labels`."""
    if isinstance(priors, Mapping):
        names = [str(key) for key in priors]
        if sorted(names) != sorted(set(labels)) or len(names) != len(labels):
            raise InvalidInputError(
                f"priors has the keys {_listed(names)}, but the labels are {_listed(labels)}. "
                "Use the labels as keys, or pass a list."
            )
        value_of = dict(zip(names, priors.values()))
        return [value_of[label] for label in labels]
    if not _is_series(priors):
        return priors
    values = list(priors)
    names = [str(key) for key in priors.index]
    order = order_of(_text_names(priors.index), labels, "priors")
    if order is not None:
        return [values[place] for place in order]
    if unless_counting(names) and tuple(names) != labels and sorted(names) == sorted(labels):
        warn(
            f"priors was taken in the order in which it stands, though its index is "
            f"{_listed(names)}. Pass list(priors) to confirm that, or dict(priors) to match the "
            "index to the labels."
        )
    return values


def _is_series(value: object) -> bool:
    return hasattr(value, "index") and getattr(value, "ndim", None) == 1


def _are_integers(keys: Collection[object]) -> bool:
    return all(isinstance(key, numbers.Integral) for key in keys)


def _text_names(keys: Collection[object]) -> Names | None:
    return None if _are_integers(keys) else tuple(map(str, keys))


def _listed(names: Sequence[str]) -> str:
    return repr(list(names)) if len(names) <= 8 else f"{list(names[:8])!r} and more"
