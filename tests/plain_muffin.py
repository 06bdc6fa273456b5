"""Algorithm 1 exactly as the paper writes it, in NumPy and PyWavelets: the truth for the solver."""

import numpy as np
import pywt
from scipy import fft


def iterate(gradient, shape, mu, gamma, sigma, tau, count, bases, start=0):
    """``mu`` broadcasts over bands and ``gamma`` over pixels."""

    def analyse(cube, basis):
        return pywt.coeffs_to_array(pywt.wavedec2(cube, basis, "periodization"), axes=(1, 2))

    def synthesise(array, basis, layout):
        return pywt.waverec2(
            pywt.array_to_coeffs(array, layout, "wavedec2"), basis, "periodization"
        )

    x, v, u = np.zeros(shape) + start, np.zeros(shape), np.zeros((len(bases), *shape))
    layouts = [analyse(x, basis)[1] for basis in bases]
    for _ in range(count):
        spatial = sum(map(synthesise, u, bases, layouts))
        spectral = fft.idct(v, axis=0, norm="ortho")
        updated = np.maximum(x - tau * (gradient(x) + mu * spatial + gamma * spectral), 0)
        ahead, x = 2 * updated - x, updated
        u = np.clip(u + sigma * mu * np.array([analyse(ahead, b)[0] for b in bases]), -1, 1)
        v = np.clip(v + sigma * gamma * fft.dct(ahead, axis=0, norm="ortho"), -1, 1)
    return x
