"""Static loads from the frequency shifts that they cause (stress stiffening).

Gauss-Newton fits the loads p and a stiffness scale s, which absorbs temperature, so that the
eigenvalues of s K + sum p_j G_j match the measured ones. The physics is that of Rojas Flores
(2004), MSc dissertation, Federal University of Uberlandia.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse import csc_array
from scipy.special import chdtri

from shm_service.arrays import Floats, Integers
from shm_service.diagnosis.pairing import pair_with_model
from shm_service.fe.eigen import Modes, UnstableError
from shm_service.fe.frame import Frame
from shm_service.oma import Mode

Verdict = Literal["ok", "poorly determined", "model mismatch", "not identifiable"]
DEFAULT_RELATIVE_SD = 0.002
_MODEL_SD = 0.001  # no model follows its structure more closely than this
_SCALE_SD = 0.1  # what is assumed of the stiffness scale before any frequency is seen
_WORST_MISFIT = 0.03
_FITS = ("ok", "poorly determined")


@dataclass(frozen=True, slots=True, kw_only=True)
class LoadEstimate:
    id: str
    value: float | None = None  # along the load's direction
    low: float | None = None  # the 95 % interval
    high: float | None = None
    unit: str = "N"
    identifiable: bool = False
    verdict: Verdict = "not identifiable"
    reason: str | None = None
    buckling_ratio: float | None = None  # the share of the load that would buckle the frame
    stiffness_scale: float | None = None
    modes_used: int = 0


@dataclass(frozen=True, slots=True, kw_only=True)
class _Fit:
    unknowns: Floats  # the loads, then the scale
    residuals: Floats  # in standard deviations; the last is the scale's prior
    jacobian: Floats
    misfits: Floats  # relative, in frequency
    cost: float


# Given the model's modes, returns which measured modes go with which of them.
_Pairing = Callable[[Modes], tuple[Integers, Integers]]


def loads_from_frequencies(
    frame: Frame, frequencies_hz: Sequence[float], relative_sd: float = DEFAULT_RELATIVE_SD
) -> list[LoadEstimate]:
    """Take the frequencies for the model's lowest modes, unless only a gap makes them fit."""
    if len(frequencies_hz) == 0:
        return _no_answer(frame, "no mode was identified")
    measured = np.sort(frequencies_hz)
    deviations = np.hypot(relative_sd, frame.mesh_error(measured))
    order = np.arange(min(len(measured), len(frame.dof_names)))
    result = _estimate(frame, measured, deviations, lambda _: (order, order), len(order))
    if len(order) <= len(frame.unknown_loads) + 1 or all(r.verdict in _FITS for r in result):
        return result

    def without_axial(modes: Modes) -> tuple[Integers, Integers]:
        slopes = sum(np.abs(_slopes(modes.vectors, unit)) for unit in frame.unit_geometric)
        loaded = np.flatnonzero(slopes > 1e-9 * np.max(slopes))[: len(order)]
        return order[: len(loaded)], loaded

    def nearest(modes: Modes) -> tuple[Integers, Integers]:
        return linear_sum_assignment(np.log(measured[:, None] / modes.frequencies_hz) ** 2)

    count = len(frame.modes_up_to(1.3 * measured[-1]).eigenvalues)
    for pairing, how in ((without_axial, "axial modes"), (nearest, "some modes")):
        second = _estimate(frame, measured, deviations, pairing, count)
        # Freer pairing can fit almost anything loosely, so only a close fit counts.
        if all(r.verdict in _FITS and r.modes_used == len(measured) for r in second):
            note = f"the frequencies fit only if {how} were skipped"
            return [replace(r, reason="; ".join(filter(None, [r.reason, note]))) for r in second]
    return result


def loads_from_modes(
    frame: Frame, modes: Sequence[Mode], channels: Sequence[str]
) -> list[LoadEstimate]:
    """Pair identified modes with the model's by their shapes, and fit the loads."""
    if not modes:
        return _no_answer(frame, "no mode was identified")
    measured = np.array([mode.frequency_hz for mode in modes])
    deviations = np.sqrt(
        (np.array([mode.frequency_sd_hz for mode in modes]) / measured) ** 2
        + _MODEL_SD**2
        + frame.mesh_error(measured) ** 2
    )
    shapes = np.full((len(modes), len(frame.sensor_ids)), np.nan)
    for column, sensor in enumerate(frame.sensor_ids):
        if sensor in channels:
            shapes[:, column] = [mode.shape[channels.index(sensor)] for mode in modes]
    if np.isnan(shapes).all():
        return _no_answer(frame, "none of the model's sensors has a signal")

    def by_shape(model: Modes) -> tuple[Integers, Integers]:
        # A load can move the lowest frequency a long way, so frequency only breaks ties.
        return pair_with_model(frame, model, measured, shapes, max_ratio=np.inf)

    count = len(frame.modes_up_to(1.3 * measured.max()).eigenvalues)
    return _estimate(frame, measured, deviations, by_shape, count)


def _estimate(
    frame: Frame, measured_hz: Floats, deviations: Floats, pairing: _Pairing, count: int
) -> list[LoadEstimate]:
    loads = len(frame.unknown_loads)
    target = (2 * np.pi * measured_hz) ** 2

    def evaluate(unknowns: Floats) -> _Fit:
        model = frame.modes(count, unknowns[:-1], unknowns[-1])
        ours, theirs = pairing(model)
        vectors, weights = model.vectors[:, theirs], 1 / (2 * deviations * target)[ours]
        slopes = [
            _slopes(vectors, matrix) * weights for matrix in (*frame.unit_geometric, frame.elastic)
        ]
        gaps = target[ours] - model.eigenvalues[theirs]
        residuals = np.append(gaps * weights, (1 - unknowns[-1]) / _SCALE_SD)
        return _Fit(
            unknowns=unknowns,
            residuals=residuals,
            jacobian=np.vstack([np.transpose(slopes), np.eye(loads + 1)[-1] / _SCALE_SD]),
            misfits=model.frequencies_hz[theirs] / measured_hz[ours] - 1,
            cost=float(residuals @ residuals),
        )

    fit = evaluate(np.append(np.zeros(loads), 1.0))
    if len(fit.misfits) < loads:
        return _no_answer(
            frame, f"{len(fit.misfits)} measured modes match the model, too few for {loads} load(s)"
        )
    # In units of the buckling load, columns can be compared and a negligible one seen as such.
    units = np.array([min(-low, high) for low, high in frame.buckling_loads_n] + [1.0])
    units[np.isinf(units)] = 1.0
    for _ in range(30):
        step = np.linalg.lstsq(fit.jacobian * units, fit.residuals, rcond=1e-8)[0] * units
        better = _descend(evaluate, fit, step)
        settled = np.linalg.norm(fit.jacobian @ step) < 1e-3
        fit = better or fit
        if settled or better is None:
            return _judge(frame, fit, units)
    return _no_answer(frame, "the fit did not converge; check the model against the structure")


def _slopes(vectors: Floats, matrix: csc_array) -> Floats:
    """How fast each eigenvalue grows as `matrix` is added to the stiffness."""
    return np.einsum("dm,dm->m", vectors, matrix @ vectors)


def _descend(evaluate: Callable[[Floats], _Fit], fit: _Fit, step: Floats) -> _Fit | None:
    """Halve the step until the fit is no worse and the frame has not buckled."""
    for halvings in range(20):
        try:
            trial = evaluate(fit.unknowns + step / 2**halvings)
        except UnstableError:
            continue
        if trial.cost <= fit.cost and len(trial.misfits) >= len(fit.misfits):
            return trial
    return None


def _judge(frame: Frame, fit: _Fit, units: Floats) -> list[LoadEstimate]:
    used, scale = len(fit.misfits), float(fit.unknowns[-1])
    spare = used - len(frame.unknown_loads)
    mismatch = spare > 0 and fit.cost > chdtri(spare, 0.01)
    misfit = float(np.abs(fit.misfits).max())
    if (mismatch and misfit > _WORST_MISFIT) or abs(scale - 1) > 4 * _SCALE_SD:
        return _no_answer(
            frame,
            f"no load makes the model match: frequencies stay up to {misfit:.1%} off with its "
            f"stiffness scaled by {scale:.2f}; check the model's properties and supports",
            "model mismatch",
        )
    _, values, directions = np.linalg.svd(fit.jacobian * units, full_matrices=False)
    deviations = np.linalg.norm(directions.T / np.maximum(values, 1e-12), axis=1) * units
    if mismatch:
        deviations *= np.sqrt(fit.cost / spare)

    estimates = []
    for index, load in enumerate(frame.unknown_loads):
        value, margin = float(fit.unknowns[index]), 1.96 * float(deviations[index])
        if deviations[index] > units[index]:
            reason = "these frequencies do not depend on it, or not apart from the other loads"
            estimates.append(LoadEstimate(id=load.id, reason=reason, modes_used=used))
            continue
        verdict: Verdict = "ok"
        note = None if spare else "with no mode to spare, the fit cannot be checked"
        if mismatch:
            verdict = "model mismatch"
            note = f"frequencies stay up to {misfit:.1%} off the model's; the interval is widened"
        elif margin > 0.2 * abs(value):
            verdict, note = "poorly determined", "the interval is wider than 20 % of the load"
        estimates.append(
            LoadEstimate(
                id=load.id,
                value=value,
                low=value - margin,
                high=value + margin,
                identifiable=True,
                verdict=verdict,
                reason=note,
                buckling_ratio=value / (scale * frame.buckling_loads_n[index][value > 0]),
                stiffness_scale=scale,
                modes_used=used,
            )
        )
    return estimates


def _no_answer(
    frame: Frame, reason: str, verdict: Verdict = "not identifiable"
) -> list[LoadEstimate]:
    return [
        LoadEstimate(id=load.id, verdict=verdict, reason=reason) for load in frame.unknown_loads
    ]
