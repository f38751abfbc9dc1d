"""PC-SAFT (Gross and Sadowski, 2001), as an equation of state of your own. Copy it beside your plant."""

import numpy as np

from blocks.thermo import HelmholtzModel

AVOGADRO = 6.02214076e23
A, B = np.array([
    [0.9105631445, 0.6361281449, 2.6861347891, -26.547362491, 97.759208784, -159.59154087, 91.297774084],
    [-0.3084016918, 0.1860531159, -2.5030047259, 21.419793629, -65.255885330, 83.318680481, -33.746922930],
    [-0.0906148351, 0.4527842806, 0.5962700728, -1.7241829131, -4.1302112531, 13.776631870, -8.6728470368],
    [0.7240946941, 2.2382791861, -4.0025849485, -21.003576815, 26.855641363, 206.55133841, -355.60235612],
    [-0.5755498075, 0.6995095521, 3.8925673390, -17.215471648, 192.67226447, -161.82646165, -165.20769346],
    [0.0976883116, -0.2557574982, -9.1558561530, 20.642075974, -38.804430052, 93.626774077, -29.666905585],
]).reshape(2, 3, 7)  # fmt: skip


class PCSAFT(HelmholtzModel):
    """Chains of `m` segments, of diameter `sigma` in m, whose attraction has the depth `epsilon` in K."""

    def __init__(self, components, m, sigma, epsilon):
        super().__init__(components)
        self.m, self.sigma, self.epsilon = np.array(m), np.array(sigma), np.array(epsilon)

    def max_density(self, x):
        """That of close packing."""
        return 0.74 / (np.pi / 6 * AVOGADRO * (x @ (self.m * self.sigma**3)))

    def residual(self, T, density, x):
        """Hard chains, and two terms of dispersion."""
        number, segments = AVOGADRO * density, x * self.m
        m, d = segments.sum(), self.sigma * (1 - 0.12 * np.exp(-3 * self.epsilon / T))
        z0, z1, z2, eta = (np.pi / 6 * number * (segments @ d**n) for n in range(4))
        free = 1 - eta
        spheres = 3 * z1 * z2 / free + z2**3 / (eta * free**2) + (z2**3 / eta**2 - z0) * np.log1p(-eta)
        contact = 1 / free + 1.5 * d * z2 / free**2 + 0.5 * (d * z2) ** 2 / free**3
        chains = m * spheres / z0 - (segments - x) @ np.log(contact)

        weights, powers = np.array([1, (m - 1) / m, (m - 1) * (m - 2) / m**2]), eta ** np.arange(7)
        stiffness = 1 + m * (8 * eta - 2 * eta**2) / free**4
        stiffness += (1 - m) * (20 * eta - 27 * eta**2 + 12 * eta**3 - 2 * eta**4) / (free * (2 - eta)) ** 2
        depth = np.sqrt(np.outer(self.epsilon, self.epsilon)) / T
        size = np.outer(segments, segments) * (np.add.outer(self.sigma, self.sigma) / 2) ** 3
        first = 2 * (weights @ A @ powers) * (size * depth).sum()
        second = m / stiffness * (weights @ B @ powers) * (size * depth**2).sum()
        return chains - np.pi * number * (first + second)


if __name__ == "__main__":
    propane = PCSAFT(["propane"], m=[2.0020], sigma=[3.6184e-10], epsilon=[208.11])
    print(propane.stream([1.0], T=300, vapor_fraction=0).P)  # 998660.9 Pa
