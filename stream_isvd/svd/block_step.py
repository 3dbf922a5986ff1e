"""An update for scattered entries, whose cost is linear in their number."""

from time import perf_counter
from typing import NamedTuple

import numpy as np

from stream_isvd.arrays import Matrix, Vector
from stream_isvd.svd import small, tall
from stream_isvd.svd.factor import Factor, Move
from stream_isvd.svd.sparse import Block, Patch, Vectors, assemble
from stream_isvd.svd.threads import both
from stream_isvd.svd.updates import Step

# A change that swamps the model overflows, and is then refused by what it has made of the Gram matrices.
_quietly = np.errstate(over="ignore", invalid="ignore")


class Forward(NamedTuple):
    """M V = (M V T) R, with M V T orthonormal."""

    t: Matrix
    r: Matrix
    n: Matrix
    vtz: Matrix  # VᵀZ


class Backward(NamedTuple):
    change: Matrix  # M V = (U′ + change) U″Σ
    z: Matrix  # Z′
    ztz: Matrix  # ZᵀZ


@_quietly
def block_step(u: Factor, sigma: Vector, v: Factor, patch: Patch) -> Step | None:
    """Project M = UΣVᵀ + Δ onto span(M V), touching only Δ's rows I and columns J.

    With D = Δ[I, J], both products are a rotation plus a sparse part:

        M V   = U Σ + B     B = D V[J]
        MᵀM V = V N + Z     Z = Dᵀ (U[I] Σ + B),   N = Σ² + P,   P = (U[I] Σ)ᵀ B

    Orthonormalising the first gives the new U, and the second then gives Σ and V. The long arrays stay
    unrotated, as B = B′V″ and Z = Z′U″Σ, which saves a third of the work.

    It cannot raise the rank. Returns None if Δ swamps a direction of the model, or all but cancels one.
    """
    unit = np.abs(patch.values).max() or 1.0
    sigma = sigma / unit
    d = assemble(patch.i, patch.j, (patch.values / unit).astype(u.dtype), patch.shape)
    columns = v.take_unrotated(patch.columns)
    b = d @ columns
    rows = u.take_unrotated(patch.rows)
    backward, forward = both(
        lambda: _backward(u, sigma, v, rows, b, d), lambda: _forward(u, sigma, v, rows, b), len(rows)
    )
    if forward is None:
        return None

    start, (t, r, n, vtz), (change, z, ztz) = perf_counter(), forward, backward
    nt, outside = n @ t, t.T @ ztz @ t
    inside, cross = nt.T @ nt, nt.T @ vtz @ t
    lengths = np.sqrt(inside.diagonal() + outside.diagonal())
    right = small.svd_from_gram(inside + cross + cross.T + outside, lengths, v.precision.safe)
    if right is None:
        return None
    to_right, theta, f = right
    span = start, perf_counter()
    return Step(
        Move(sigma[:, None] * t @ f, Vectors(patch.rows, change), taken=rows, undo=f.T @ r / sigma),
        theta * unit,
        Move(nt @ to_right, Vectors(patch.columns, z), u.small * sigma @ t @ to_right, taken=columns),
        span,
    )


@_quietly
def _forward(u: Factor, sigma: Vector, v: Factor, rows: Matrix, b: Matrix) -> Forward | None:
    p = (u.small * sigma).T @ tall.cross(rows, b) @ v.small
    btb = v.small.T @ tall.cross(b, b) @ v.small
    if not (btb.diagonal() < (u.precision.max_condition * sigma) ** 2).all():
        return None
    n, vtz = np.diag(sigma**2) + p, p.T + btb
    found = small.whiten(n + vtz, np.sqrt(sigma**2 + btb.diagonal()), u.precision.safe)
    return found and Forward(*found, n, vtz)


def _backward(u: Factor, sigma: Vector, v: Factor, rows: Matrix, b: Matrix, d: Block) -> Backward:
    u_sigma = u.small * sigma
    change = tall.product(b, v.small / sigma @ u.inverse)
    z = d.T @ (rows + change)
    return Backward(change, z, u_sigma.T @ tall.cross(z, z) @ u_sigma)
