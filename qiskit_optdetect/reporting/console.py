"""Text for consoles that lack most of Unicode."""

import sys
import unicodedata
from typing import TextIO

from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.circuit.tools import pi_check

_PLAIN = {
    **dict.fromkeys("┌┐└┘┬┴┼╥╩╬╪╡╞╨", "+"),
    **dict.fromkeys("├┤│║╫", "|"),
    **dict(zip("─═■░«»−⟨⟩†⊗·", "-=*:<>-<>'x.")),
    **{"≥": ">=", "≤": "<=", "√": "sqrt", "…": "...", "½": "1/2"},
}


def fitted(text: str, stream: TextIO | None) -> str:
    """`text`, with plain characters for those that `stream` cannot write."""
    if _can_write(text, stream):
        return text
    missing = {ord(c): _plain(c) for c in set(text) if not _can_write(c, stream)}
    return text.translate(missing)


def drawn(circuit: QuantumCircuit, fold: int | None = None) -> str:
    """The circuit as text. If π has to be spelt out, the boxes make room for that."""
    if not _can_write("π√", sys.stdout):
        circuit = circuit.copy()
        for place, item in enumerate(circuit.data):
            if isinstance(item.operation, Gate) and len(item.qubits) == 1:
                angles = ",".join(pi_check(x, ndigits=5).replace("π", "pi") for x in item.params)
                label = item.name.capitalize() + (f"({angles})" if angles else "")
                circuit.data[place] = item.replace(operation=Gate("box", 1, [], label))
    # Qiskit warns about the encoding if it joins the lines itself.
    return fitted("\n".join(circuit.draw("text", fold=fold).lines()), sys.stdout)


def _can_write(text: str, stream: TextIO | None) -> bool:
    try:
        text.encode(getattr(stream, "encoding", None) or "utf-8")
    except UnicodeError:
        return False
    return True


def _plain(character: str) -> str:
    name = unicodedata.name(character, "").split()
    if name[:1] == ["GREEK"] and len(name) == 4:
        return name[3].capitalize() if name[1] == "CAPITAL" else name[3].lower()
    return _PLAIN.get(character) or character.encode("ascii", "backslashreplace").decode()
