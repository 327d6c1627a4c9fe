"""Cutting a frame into elements, and numbering its DOFs."""

from collections import defaultdict
from collections.abc import Collection

import numpy as np
from scipy import linalg

from shm_service.arrays import Floats, Integers
from shm_service.fe.frame_file import DIRECTIONS, FrameFile, Member
from shm_service.fe.terms import Terms


class Mesh:
    """A plane frame is a space frame that is held in z, rx and ry.

    An element has 16 columns: six at each end's node, then two for a hinge at each end.
    """

    def __init__(self, definition: FrameFile) -> None:
        self._definition = definition
        members = definition.members
        self.points_m = {n: np.array([*p, 0.0][:3]) for n, p in definition.nodes.items()}
        spans = np.reshape([[self.points_m[n] for n in m.nodes] for m in members], (-1, 2, 3))
        member_axes = self._axes(spans[:, 1] - spans[:, 0])
        self.dof_names: list[str] = []
        self.node_dofs = {
            node: self._add_node(node, {*definition.supports.get(node, []), *idle})
            for node, idle in self._idle_turns(member_axes[:, 0]).items()
        }
        divisions = np.array([member.divisions for member in members], int)
        self.member_of = np.repeat(np.arange(len(members)), divisions)
        self.first_of = dict(zip((m.id for m in members), np.cumsum([0, *divisions]), strict=False))
        self.numbers = np.array([n for count in divisions for n in range(1, count + 1)], int)
        steps = ((spans[:, 1] - spans[:, 0]) / divisions[:, None])[self.member_of]
        self.starts_m = spans[self.member_of, 0] + (self.numbers[:, None] - 1) * steps
        self.ends_m = self.starts_m + steps
        self.lengths_m = np.linalg.norm(steps, axis=1)
        self.axes = member_axes[self.member_of]  # elements by local axis by global component
        dofs = np.array([row for m in members for row in self._member_dofs(m)], int).reshape(-1, 16)

        to_local = np.zeros((len(dofs), 12, 16))
        for block in range(0, 12, 3):
            to_local[:, block : block + 3, block : block + 3] = self.axes
        for column, row in zip(range(12, 16), (4, 5, 10, 11), strict=True):
            to_local[dofs[:, column] >= 0, row] = np.eye(16)[column]
        used = (dofs >= 0).any(axis=0)
        self.dofs, self._to_local = dofs[:, used], to_local[:, :, used]

    def terms(self, local_rows: Floats, elements: Integers | slice = slice(None)) -> Terms:
        rows = local_rows @ self._to_local[elements]
        return Terms(len(self.dof_names), self.dofs[elements], rows)

    def dof(self, node: str | None, direction: str) -> int:
        return -1 if node is None else self.node_dofs[node][DIRECTIONS.index(direction)]

    def _axes(self, spans: Floats) -> Floats:
        """Local x runs along a member. Local z points up, or along x if the member is upright."""
        along = spans / np.linalg.norm(spans, axis=1, keepdims=True)
        up = np.eye(3)[2 if self._definition.is_plane else self._definition.up_axis]
        upright = np.abs(along @ up) > np.cos(np.radians(1))
        side = np.cross(np.where(upright[:, None], np.eye(3)[0], up), along)
        side /= np.linalg.norm(side, axis=1, keepdims=True)
        top = np.cross(along, side)
        roll = np.radians([member.roll_deg for member in self._definition.members])[:, None]
        cos, sin = np.cos(roll), np.sin(roll)
        return np.stack([along, cos * side + sin * top, cos * top - sin * side], axis=1)

    def _idle_turns(self, along: Floats) -> dict[str, set[str]]:
        """Return the turns of each node that nothing follows, as where only bars or hinges meet."""
        definition, rigid, axes = self._definition, set(), defaultdict(list)
        for member, axis in zip(definition.members, along, strict=True):
            for node in member.nodes if member.type == "beam" else ():
                if node in member.hinges:
                    axes[node].append(axis)
                else:
                    rigid.add(node)
        for spring in definition.springs:
            for end in filter(None, (spring.node, spring.to)):
                axes[end].append(np.eye(6)[DIRECTIONS.index(spring.direction), 3:])
        idle: dict[str, set[str]] = {node: set() for node in definition.nodes}
        for node in idle.keys() - rigid:
            idle[node] = set(DIRECTIONS[3:])
            if axes[node]:
                free = [d not in definition.supports.get(node, []) for d in DIRECTIONS[3:]]
                triangle, order = linalg.qr(np.array(axes[node]) * free, mode="r", pivoting=True)
                rank = np.count_nonzero(np.abs(triangle.diagonal()) > 1e-6)
                idle[node] -= {DIRECTIONS[3 + turn] for turn in order[:rank]}
        return idle

    def _add_node(self, name: str, held: Collection[str]) -> list[int]:
        dofs, directions = [], self._definition.directions
        for direction in DIRECTIONS:
            free = direction in directions and direction not in held
            dofs.append(len(self.dof_names) if free else -1)
            if free:
                self.dof_names.append(f"{name}:{direction}")
        return dofs

    def _member_dofs(self, member: Member) -> list[list[int]]:
        inner = [self._add_node(f"{member.id}.{i}", ()) for i in range(1, member.divisions)]
        nodes = [self.node_dofs[member.nodes[0]], *inner, self.node_dofs[member.nodes[1]]]
        rows = [nodes[i] + nodes[i + 1] + [-1] * 4 for i in range(member.divisions)]
        for node, row, column in zip(member.nodes, (rows[0], rows[-1]), (12, 14), strict=True):
            if node in member.hinges:
                hinge = self._add_node(f"{member.id}.{node}.hinge", DIRECTIONS[:4])
                row[column : column + 2] = hinge[4:]
        return rows
