"""Finding the motion that nothing in a frame resists."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from shm_service.errors import InputError
from shm_service.fe.frame_file import DIRECTIONS
from shm_service.fe.frame_mesh import Mesh


def require_no_mechanism(mesh: Mesh, strains: sparse.csr_array) -> None:
    """Look for a motion with no strain. Stiffnesses play no part, so a soft spring is no fault."""
    size = len(mesh.dof_names)
    turns = np.array([name.rpartition(":")[2].startswith("r") for name in mesh.dof_names])
    # Turns are measured by how far they move the end of an element, so that units do not matter.
    strains = strains * np.where(
        turns, 1 / np.mean(mesh.lengths_m) if mesh.lengths_m.size else 1, 1
    )
    norms = np.sqrt(strains.multiply(strains).sum(axis=1))
    strains = strains / np.where(norms > 0, norms, 1)[:, None]
    factor = splu(sparse.csc_array(strains.T @ strains + 1e-13 * sparse.eye_array(size)))
    motion = np.random.default_rng(0).standard_normal(size)
    for _ in range(8):
        motion = factor.solve(motion)
        motion /= np.linalg.norm(motion)
    if np.linalg.norm(strains @ motion) > 1e-9:
        return
    moved = np.abs(np.append(motion, 0.0)[list(mesh.node_dofs.values())])
    if moved[:, :3].max() > 1e-4 * moved.max():
        moved[:, 3:] = 0
    node, direction = np.unravel_index(moved.round(9).argmax(), moved.shape)
    raise InputError(
        f"the structure is a mechanism: node {list(mesh.node_dofs)[node]!r} is free to "
        f"{'move' if direction < 3 else 'turn'} in {DIRECTIONS[direction]}; add a support under "
        "[supports], a spring or a member"
    )
