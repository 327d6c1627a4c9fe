"""From a frame's properties to the weights of its elements' rows."""

import numpy as np

from shm_service.arrays import Floats
from shm_service.fe.frame_file import FrameFile, Member
from shm_service.fe.frame_mesh import Mesh
from shm_service.fe.properties import Properties, Values

_MEMBER_KEYS = ("E", "density", "A", "added", "factor", "poisson", "Iz", "Iy", "J", "Asy", "Asz")


def frame_properties(definition: FrameFile) -> Properties:
    """Each member has its own copy of the ranges of its material and section."""
    members = [_of_member(definition, member) for member in definition.members]
    given = {key: [member.get(key) for member in members] for key in _MEMBER_KEYS}
    given["spring"] = [spring.stiffness for spring in definition.springs]
    given["mass"] = [mass.mass_kg for mass in definition.masses]
    given["load"] = [load.value for load in definition.loads]
    return Properties(given, contrary=["poisson"])


def line_mass_kg_m(values: Values) -> Floats:
    return values["density"] * values["A"] + values["added"]


def shear_rigidity(mesh: Mesh, values: Values) -> Floats:
    """Return elements by 2 planes: 1 / (1 + 12 EI / (G As l^2)), or 1 with no shear area."""
    inertia, area = (
        np.stack([values[k] for k in keys], 1) for keys in (("Iz", "Iy"), ("Asy", "Asz"))
    )
    ratio = 24 * (1 + values["poisson"][:, None]) * inertia / np.where(area > 0, area, np.inf)
    return 1 / (1 + ratio[mesh.member_of] / mesh.lengths_m[:, None] ** 2)


def strain_weights(mesh: Mesh, values: Values) -> Floats:
    """Return elements by 6, for `Beams.strains`."""
    twist = values["J"] / (2 * (1 + values["poisson"]))
    section = [values["A"], twist, values["Iz"], 3 * values["Iz"], values["Iy"], 3 * values["Iy"]]
    weights = (values["E"] * values["factor"] * np.array(section)).T[mesh.member_of]
    weights[:, 3::2] *= shear_rigidity(mesh, values)
    return weights / mesh.lengths_m[:, None]


def motion_weights(mesh: Mesh, values: Values) -> Floats:
    """Return elements by 6, for `Beams.motions`. Rotary inertia comes with shear deformation."""
    polar = (values["Iy"] + values["Iz"]) * (values["J"] > 0)
    turns = [polar, values["Iz"] * (values["Asy"] > 0), values["Iy"] * (values["Asz"] > 0)]
    weights = np.array([line_mass_kg_m(values)] * 3 + [values["density"] * t for t in turns])
    return weights.T[mesh.member_of] * mesh.lengths_m[:, None]


def _of_member(definition: FrameFile, member: Member) -> dict[str, float | None]:
    """Leave out what the member does not use, lest its range count as a parameter."""
    material, section = definition.materials[member.material], definition.sections[member.section]
    used = {
        "E": material.modulus_pa,
        "density": material.density_kg_m3,
        "A": section.area_m2,
        "added": member.added_mass_kg_m,
        "factor": member.stiffness_factor,
    }
    if member.type == "beam":
        used["Iz"] = section.inertia_z_m4 or section.inertia_m4
        used["Asy"] = section.shear_y_m2 or section.shear_m2
        if not definition.is_plane:
            used["Iy"] = section.inertia_y_m4 or section.inertia_m4
            used["Asz"] = section.shear_z_m2 or section.shear_m2
            used["J"] = section.torsion_m4
        if used["Asy"] or not definition.is_plane:
            used["poisson"] = material.poisson
    return used
