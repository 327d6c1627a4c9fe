"""The tension of a stay, hanger or tie-rod, from its frequencies alone.

The ratios between the frequencies depend on the slenderness xi = L sqrt(T / EI) and on how the ends
are fixed; their level then gives T. The interval holds every such cable that fits the frequencies.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from shm_service.arrays import Floats, Integers
from shm_service.diagnosis.loads.numbering import numberings, sag_shift
from shm_service.diagnosis.loads.result import (
    WORST_MISFIT,
    CableFit,
    Interval,
    LoadEstimate,
    LoadResult,
    graded,
    no_answer,
)
from shm_service.fe.cable import FIXITY, Cable, frequency_ratios
from shm_service.fe.cable_file import CableFile
from shm_service.fe.model_file import ends
from shm_service.text import quantity

_EI_SD = 0.02  # no stated bending stiffness is surer than this
_SLENDERNESS = 0.3, 30_000.0
_CHI2_95 = 3.84
_RIVAL_COST = 3.0
_SAG_LIMIT = 0.002  # a mode that sag may raise by more is left out, if others remain


@dataclass(frozen=True, slots=True, eq=False)
class _Profile:
    tension: Interval
    chi2: float
    misfit: float
    ei_n_m2: float | None
    slack: bool  # whether a bar with no tension fits too


def cable_tension(
    model: Cable, frequencies_hz: Floats, deviations: Floats, *, listed: bool
) -> LoadResult:
    """The frequencies ascend. `listed` ones were picked by a user, from the first mode on."""
    cable, notes = model.definition, []
    if len(frequencies_hz) == 1 and listed:
        numbers, rough_n = (
            np.array([1]),
            4 * cable.mass_kg_m * (cable.length_m * frequencies_hz[0]) ** 2,
        )
        notes.append("one frequency cannot be checked, and is taken for the first mode")
        if not cable.ei_n_m2:
            return no_answer(
                model,
                "one frequency cannot give both the tension and EI; give more, or add EI to the model",
            )
    else:
        found = numberings(cable, frequencies_hz, deviations)
        if not found or not _convinces(found[0].numbers, listed=listed):
            return no_answer(
                model,
                f"{len(frequencies_hz)} frequencies form no clear series of a cable's modes; "
                "more modes are needed, or they belong to something else",
                "model mismatch" if len(frequencies_hz) > 2 else "not identifiable",
            )
        numbers, rough_n = found[0].numbers, found[0].tension_n
        for other in found[1:]:
            both = (other.numbers > 0) & (numbers > 0)
            if other.cost < found[0].cost + _RIVAL_COST and np.any(
                other.numbers[both] != numbers[both]
            ):
                return no_answer(
                    model,
                    f"the modes can be numbered in two ways, which give about {quantity(rough_n, 'N')} and "
                    f"{quantity(other.tension_n, 'N')}; more modes, EI or a rough tension_n would decide",
                )

    sag, used = sag_shift(cable, numbers, rough_n), numbers > 0
    if numbers[used].min() > 1:
        notes.append(f"the lowest frequency used is mode {numbers[used].min()}")
    if strays := [f"{f:.4g}" for f in frequencies_hz[~used]]:
        notes.append(f"{', '.join(strays)} Hz do not fit the series and are left out")
    if (
        np.any(sagging := used & (sag > _SAG_LIMIT))
        and len(set(numbers[used & ~sagging].tolist())) >= 3
    ):
        used &= ~sagging
        notes.append(
            f"mode {', '.join(map(str, sorted(set(numbers[sagging].tolist()))))} is left out, as sag may raise it"
        )
    # With EA the sag's effect is known, but not whether the sensor feels that plane.
    data = numbers[used], frequencies_hz[used], np.hypot(deviations, sag)[used]
    low, high = ends(FIXITY[cable.ends])
    fixities = np.linspace(low, high, 33 if high > low else 1)
    profile, spare = _profile(cable, *data, fixities), int(used.sum()) - 1 - (not cable.ei_n_m2)
    mismatch = spare > 0 and profile.chi2 > chdtri(spare, 0.01)
    if mismatch:
        if profile.misfit > WORST_MISFIT:
            reason = f"no tension makes the model match: frequencies stay up to {profile.misfit:.1%} off; check EI and the ends"
            return no_answer(model, reason, "model mismatch")
        data = data[0], data[1], data[2] * np.sqrt(profile.chi2 / spare)
    final = _profile(cable, *data, fixities) if mismatch else profile
    pinned, clamped = (_profile(cable, *data, np.array([fixity])) for fixity in (0.0, 1.0))
    details = CableFit(
        mode_numbers=[int(n) or None for n in numbers],
        ei_n_m2=final.ei_n_m2,
        clamped_n=None if clamped.slack else clamped.tension.value,
        pinned_n=None if pinned.slack else pinned.tension.value,
    )
    tension = _widened(cable, data, fixities, final.tension)
    if final.slack:
        reason = (
            f"bending alone explains these frequencies, so the tension is anything up to {quantity(tension.high, 'N')}; "
            "more modes, EI or known ends would narrow it"
        )
        estimate = LoadEstimate(id="tension", reason=reason, modes_used=int(used.sum()))
        return LoadResult(loads=[estimate], chi2=profile.chi2, cable=details)
    verdict, why = graded(tension, profile.misfit if mismatch else None)
    if spare < 1 and len(frequencies_hz) > 1:
        notes.append("with no mode to spare, the fit cannot be checked")
    estimate = LoadEstimate(
        id="tension",
        value=tension.value,
        low=tension.low,
        high=tension.high,
        identifiable=True,
        verdict=verdict,
        reason="; ".join(why + notes) or None,
        buckling_ratio=0.0,
        modes_used=int(used.sum()),
    )
    return LoadResult(loads=[estimate], chi2=profile.chi2, cable=details)


def _convinces(numbers: Integers, *, listed: bool) -> bool:
    """Any two frequencies fit some series, so each stray or gap needs more modes to outweigh it."""
    seen, strays = len(set(numbers.tolist()) - {0}), int(np.sum(numbers == 0))
    gaps = numbers.max() - numbers[numbers > 0].min() + 1 - seen
    return bool(seen >= (2 if listed else 3) + strays + (strays > 0) and gaps <= seen - 2)


def _profile(
    cable: CableFile,
    numbers: Integers,
    frequencies_hz: Floats,
    deviations: Floats,
    fixities: Floats,
) -> _Profile:
    """Search a grid of fixities by slendernesses, closing in on the slendernesses that fit."""
    weights, per_n = deviations**-2, 4 * cable.mass_kg_m * cable.length_m**2
    first, last = (np.full(len(fixities), end) for end in np.log(_SLENDERNESS))
    rows = np.arange(len(fixities))
    for _ in range(3):
        logs = np.linspace(first, last, 40, axis=1)
        ratios = frequency_ratios(numbers, np.exp(logs)[..., None], fixities[:, None, None])
        each = 2 * np.log(frequencies_hz / ratios) + np.log(per_n)  # each mode's log tension
        level, variance = each @ weights / weights.sum(), np.full(logs.shape, 4 / weights.sum())
        chi2 = (each - level[..., None]) ** 2 @ weights / 4
        to_ei = 2 * np.log(cable.length_m) - 2 * logs
        if cable.ei_n_m2:
            # A stated EI is one more measurement of the level.
            gap = np.clip(level + to_ei, *np.log(ends(cable.ei_n_m2))) - level - to_ei
            share = variance / (variance + _EI_SD**2)
            chi2 += gap**2 / (variance + _EI_SD**2)
            level, variance = level + share * gap, variance * (1 - share)
        near = chi2 <= chi2.min(axis=1, keepdims=True) + 2 * _CHI2_95
        first = logs[rows, np.maximum(near.argmax(axis=1) - 1, 0)]
        last = logs[rows, np.minimum(40 - near[:, ::-1].argmax(axis=1), 39)]
    excess, best = chi2 - chi2.min(), chi2.argmin(axis=1)
    fits = excess <= _CHI2_95
    margins = np.sqrt(variance[fits] * (_CHI2_95 - excess[fits]))
    # Where the ends barely show, the best of them is chance; so average by likelihood.
    value = np.average(level[rows, best], weights=np.exp(-excess[rows, best] / 2))
    low, high = (level[fits] - margins).min(), (level[fits] + margins).max()
    at, log_ei = np.unravel_index(chi2.argmin(), chi2.shape), level + to_ei
    return _Profile(
        Interval(*np.exp([np.clip(value, low, high), low, high]).tolist()),
        float(chi2.min()),
        float(np.abs(each[at] - level[at]).max() / 2),
        float(np.exp(log_ei[at])) if np.ptp(log_ei[fits]) < np.log(3) else None,
        bool(logs[fits].min() < np.log(1.5 * _SLENDERNESS[0])),
    )


def _widened(
    cable: CableFile, data: tuple[Integers, Floats, Floats], fixities: Floats, found: Interval
) -> Interval:
    """Allow for the ranges of mass and length, with both of which the tension grows."""
    corners = list(zip(ends(cable.mass_kg_m), ends(cable.length_m), strict=True))
    if corners[0] == corners[1]:
        return found
    others = (cable.model_copy(update={"mass_kg_m": m, "length_m": s}) for m, s in corners)
    least, most = (_profile(other, *data, fixities).tension for other in others)
    return Interval(found.value, min(found.low, least.low), max(found.high, most.high))
