"""Hermitian matrices as real vectors, and linear maps on them as real matrices.

A Hermitian Y is *packed* as the real matrix Re Y + Im Y, flattened. That keeps inner products.
"""

from qiskit_optdetect.core.linalg import Array


def packed(matrices: Array) -> Array:
    """One vector for a Hermitian matrix, or for a stack of them."""
    numbers: Array = (matrices.real + matrices.imag).ravel()
    return numbers


def unpacked(squares: Array, *, real: bool = False) -> Array:
    """The Hermitian matrices Y behind the square matrices Re Y + Im Y."""
    turned = squares.swapaxes(-1, -2)
    return (squares + turned) / 2 if real else (0.5 + 0.5j) * (squares - 1j * turned)


def packed_map(tensor: Array) -> Array:
    """The matrix of Y ↦ Z on packed operators, where Z[a, b] = Σ `tensor`[a, c, b, d] Y[c, d]."""
    matrix: Array = tensor.real.transpose(0, 2, 1, 3) + tensor.imag.transpose(0, 2, 3, 1)
    return matrix.reshape(len(tensor) ** 2, -1)


def packed_congruence(stack: Array) -> Array:
    """The matrix of Y ↦ Σ W_i Y W_i† on packed operators. The W_i need not be square."""
    flat = stack.reshape(len(stack), -1)
    return packed_map((flat.T @ flat.conj()).reshape(stack.shape[1:] * 2))
