"""Two-dimensional turbulence: the barotropic vorticity equation on a doubly periodic square of side 2 pi.

    d(zeta)/dt + J(psi, zeta) = forcing cos(4 y) - drag zeta + viscosity laplacian(zeta)
    zeta = laplacian(psi)

The steady forcing drives parallel jets that break up chaotically (Kolmogorov flow). The method is
pseudo-spectral, dealiased by the two-thirds rule, with fourth-order Runge-Kutta steps. x and y count cells.
"""

import numpy as np

from enkf_tasks.models.builtin import BuiltinModel, FirstGuess, coefficient

MODEL = BuiltinModel(coefficients=("forcing", "drag", "viscosity"), own_names=True)
_WAVENUMBER = 4


def first_guess(size: int = 32, **_: float) -> FirstGuess:
    """Return the jets alone. They are unstable, so any perturbation grows into eddies."""
    cells = np.arange(size, dtype=float)
    jets = 4 * np.cos(_WAVENUMBER * 2 * np.pi * cells / size)
    return {
        "y": (("y",), cells),
        "x": (("x",), cells),
        "vorticity": (("y", "x"), np.tile(jets[:, None], size)),
    }


def step(
    state: dict[str, np.ndarray],
    start: float,
    end: float,
    *,
    size: int = 32,
    forcing: float = 4.0,
    drag: float = 0.1,
    viscosity: float = 0.03,
    dt: float = 0.05,
) -> dict[str, np.ndarray]:
    """Advance `vorticity` (member, y, x), in inner steps of at most `dt`."""
    if state["vorticity"].shape[1:] != (size, size):
        raise ValueError(f"vorticity must be {size} by {size}; set model.options.size")
    ky, kx = np.fft.fftfreq(size, 1 / size)[:, None], np.fft.rfftfreq(size, 1 / size)[None, :]
    k2 = kx**2 + ky**2
    kept = (np.abs(kx) < size / 3) & (np.abs(ky) < size / 3)
    to_psi = -1 / np.where(k2 > 0, k2, np.inf)
    # Multiplied into the transform of zeta, these give u, v and the gradient of zeta.
    derivatives = 1j * kept * np.stack(np.broadcast_arrays(-ky * to_psi, kx * to_psi, kx, ky))
    jets, members = first_guess(size)["vorticity"][1], state["vorticity"]
    own = (
        np.broadcast_to(coefficient(state, name, option, 1), len(members))
        for name, option in zip(MODEL.coefficients, (forcing, drag, viscosity), strict=True)
    )

    def tendency(zeta: np.ndarray) -> np.ndarray:
        u, v, zeta_x, zeta_y = np.fft.irfft2(derivatives * zeta, (size, size))
        return source - damping * zeta - kept * np.fft.rfft2(u * zeta_x + v * zeta_y)

    count = max(1, int(np.ceil((end - start) / dt - 1e-9)))
    h = (end - start) / count
    advanced = []
    # Members go one at a time, so that the rounding cannot depend on the batch.
    for member, strength, friction, diffusion in zip(members, *own, strict=True):
        source, damping = np.fft.rfft2(jets * strength / 4), friction + diffusion * k2
        zeta = np.fft.rfft2(member)
        for _ in range(count):
            k_1 = tendency(zeta)
            k_2 = tendency(zeta + h / 2 * k_1)
            k_3 = tendency(zeta + h / 2 * k_2)
            zeta = zeta + h / 6 * (k_1 + 2 * k_2 + 2 * k_3 + tendency(zeta + h * k_3))
        advanced.append(np.fft.irfft2(zeta, (size, size)))
    return {"vorticity": np.stack(advanced)}
