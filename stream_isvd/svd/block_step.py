"""An update for scattered entries, whose cost is linear in their number."""

from time import perf_counter

import numpy as np

from stream_isvd.arrays import Vector
from stream_isvd.svd import small, tall
from stream_isvd.svd.factor import Factor, Move
from stream_isvd.svd.sparse import Patch, Vectors, assemble
from stream_isvd.svd.updates import Step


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
    d = assemble(patch.i, patch.j, (patch.values / unit).astype(u.dtype), patch.shape)
    columns = v.take_unrotated(patch.columns)
    b = d @ columns
    rows = u.take_unrotated(patch.rows)
    with np.errstate(over="ignore", invalid="ignore"):
        sigma = sigma / unit
        u_sigma = u.small * sigma
        p, btb = u_sigma.T @ tall.cross(rows, b) @ v.small, v.small.T @ tall.cross(b, b) @ v.small
        if not (btb.diagonal() < (u.precision.max_condition * sigma) ** 2).all():
            return None
        change = tall.product(b, v.small / sigma @ u.inverse)  # M V = (U′ + change) U″Σ
        z = d.T @ (rows + change)
        ztz = u_sigma.T @ tall.cross(z, z) @ u_sigma

        start = perf_counter()
        n, vtz = np.diag(sigma**2) + p, p.T + btb
        left = small.whiten(n + vtz, np.sqrt(sigma**2 + btb.diagonal()), u.precision.safe)
        if left is None:
            return None
        t, r = left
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
        Move(nt @ to_right, Vectors(patch.columns, z), u_sigma @ t @ to_right, taken=columns),
        span,
    )
