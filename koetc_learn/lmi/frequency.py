"""The `torch` backend of the threshold layer: the H∞ norm, as the peak of a frequency response, by level sets."""

import math

import torch
from torch import Tensor

from koetc_learn._support.devices import holds
from koetc_learn.errors import SolverError

_SHIFT = 1.6180339887  # any real number off the unit circle that is unlikely to be an eigenvalue
_CROSSINGS = 4  # intervals above the level that a first look covers
# Beyond this entry of F, or this gain, rounding can move the crossings off the circle, and a sweep checks the peak.
_LARGE_ENTRY, _LARGE_GAIN = 30.0, 100.0
_SWEEP, _PEAKS, _ZOOMS = 200, 3, 6


def peak_gain(F: Tensor, H: Tensor) -> Tensor:
    """`max over w of sigma_max((e^(jw) I - F)^-1 H)` for stable F (b, p, p) and H (b, p, m).

    The search is global. The gradient is taken at the peak, whose own movement is of second order.
    """
    with torch.inference_mode():
        frequency, level = _peak_frequency(F.detach(), H.detach())
        if not holds((F.abs().amax() < _LARGE_ENTRY) & (level.amax() < _LARGE_GAIN**2)):
            swept, higher = _swept_peak(F.detach(), H.detach())
            frequency = torch.where(higher > level * (1 + 1e-7), swept, frequency)
    return _squared_gain(F, H, frequency.clone())[:, 0].sqrt()


def _squared_gain(F: Tensor, H: Tensor, frequencies: Tensor) -> Tensor:
    eye = torch.eye(F.shape[-1], dtype=F.dtype, device=F.device)
    points = torch.exp(1j * frequencies)[..., None, None]
    response = torch.linalg.solve_ex(points * eye - F[:, None], H[:, None].to(points.dtype)).result
    if H.shape[-1] == 1:
        return torch.view_as_real(response).square().sum((-3, -2, -1))
    return torch.linalg.eigvalsh(response.mH @ response)[..., -1]


def _peak_frequency(F: Tensor, H: Tensor) -> tuple[Tensor, Tensor]:
    """Bruinsma and Steinbuch's iteration: the response exceeds a level only between two of its crossings."""
    grid = math.pi * torch.linspace(0, 1, 12, dtype=F.dtype, device=F.device).square().expand(len(F), -1)
    level, index = _squared_gain(F, H, grid).max(1, keepdim=True)
    best = grid.gather(1, index)

    # The response has a singular value sqrt(level) at z exactly when M - z L is singular.
    eye = torch.eye(F.shape[-1], dtype=F.dtype, device=F.device).expand_as(F)
    zero = torch.zeros_like(F)
    L = _blocks(eye, zero, eye, F.mT)
    fixed = _blocks(F, zero, zero, eye) - _SHIFT * L
    coupling = _blocks(zero, torch.bmm(H, H.mT), zero, zero)
    for _ in range(40):
        shifted = fixed + coupling / (level[..., None] * (1 + 1e-8) + 1e-300)
        z = _SHIFT + 1 / torch.linalg.eigvals(torch.linalg.solve_ex(shifted, L).result.nan_to_num(0, 0, 0))
        # A loose test is safe: a false crossing only adds a frequency to look at.
        crossing = ((z.abs() - 1).abs() < 1e-4) & (z.imag <= 0)
        if holds(~crossing):
            return best, level
        angles = torch.where(crossing, z.angle().abs(), math.pi).sort(1).values
        if holds(crossing.sum(1) <= _CROSSINGS):
            angles = angles[:, :_CROSSINGS]
        middles = (angles[:, 1:] + angles[:, :-1]) / 2
        higher, index = _squared_gain(F, H, middles).max(1, keepdim=True)
        best = torch.where(higher > level, middles.gather(1, index), best)
        # Convergence is quadratic, so after a gain this small the remaining error is far smaller.
        if holds(higher <= level * (1 + 1e-7)):
            return best, torch.maximum(higher, level)
        level = torch.maximum(higher, level)
    raise SolverError("The search for the peak of the frequency response did not converge. Try scale=True.")


def _swept_peak(F: Tensor, H: Tensor) -> tuple[Tensor, Tensor]:
    """The frequency and the squared gain, from a grid that is finer around each pole, by zooming in on its peaks."""

    def even(low: float, high: float, count: int) -> Tensor:
        return torch.linspace(low, high, count, dtype=F.dtype, device=F.device)

    poles = torch.linalg.eigvals(F)[..., None]
    around = (poles.angle().abs() + (1 - poles.abs()) * even(-3, 3, 7)).flatten(1).clamp(0, math.pi)
    grid = torch.cat(
        [even(0, math.pi, _SWEEP).expand(len(F), -1), (10 ** even(-6, 0, 40)).expand(len(F), -1), around], 1
    )
    grid = grid.sort(1).values
    gain = torch.cat([_squared_gain(F, H, part) for part in grid.split(64, 1)], 1)
    padded = torch.nn.functional.pad(gain, (1, 1))
    tops = (gain * ((gain >= padded[:, :-2]) & (gain >= padded[:, 2:]))).topk(_PEAKS).indices
    # Conjugate poles give each point twice, so the nearest other one may be two places off.
    centre = grid.gather(1, tops)
    width = grid.gather(1, (tops + 2).clamp_max(grid.shape[1] - 1)) - grid.gather(1, (tops - 2).clamp_min(0))
    for _ in range(_ZOOMS):
        tried = (centre[..., None] + width[..., None] * even(-1, 1, 13)).clamp(0, math.pi)
        gain, index = _squared_gain(F, H, tried.flatten(1)).view(tried.shape).max(2)
        centre, width = tried.gather(2, index[..., None])[..., 0], width / 6
    level, index = gain.max(1, keepdim=True)
    return centre.gather(1, index), level


def _blocks(a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> Tensor:
    return torch.cat([torch.cat([a, b], -1), torch.cat([c, d], -1)], -2)
