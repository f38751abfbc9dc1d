"""Measured curves against a sum of channels, as a least-squares problem."""

from collections.abc import Sequence

import numpy as np

from adjoint.session import Session
from ceo.aliases import Floats
from flowtape.pyrolysis.channel import Programme, open_channel
from flowtape.tga import Curve
from optimize.fitting.levenberg_marquardt import Squares

# A channel is a row of these. The rate is ln k - E/reference.
RATE, ENERGY, ORDER, SHARE = range(4)
LOWER = np.array([-150.0, 100.0, 0.0, 0.0])
UPPER = np.array([100.0, 1e5, 10.0, 1.0])


class Runs:
    """Curves that share their kinetics, with an open session for each channel that has been asked for."""

    def __init__(
        self,
        curves: Sequence[Curve],
        total: float | None,
        reference: float | None = None,
        min_order: float = 1.0,
    ) -> None:
        self.curves, self.total, self.min_order = curves, total, min_order
        self.loss = 1 - np.concatenate([curve.mass for curve in curves])
        self.programme = Programme.of([(curve.time, curve.temperature) for curve in curves])
        # The curve that loses most is the one on which starting channels are placed.
        self.leading = min(curves, key=lambda curve: curve.mass.min())
        self.reference = reference or float(self.leading.temperature[self.row_at(0.5)])
        self._sessions: list[Session] = []

    def row_at(self, part: float) -> int:
        """The row at which the leading curve has made this part of its loss."""
        loss = 1 - self.leading.mass
        return max(1, int(np.argmax(loss >= part * loss.max())))

    def sessions(self, count: int) -> list[Session]:
        """A session for each of so many channels."""
        while len(self._sessions) < count:
            self._sessions.append(open_channel(self.programme, self.reference))
        return self._sessions[:count]

    def close(self) -> None:
        """Hand the sessions back."""
        while self._sessions:
            self._sessions.pop().close()


class Mixture(Squares):
    """The residuals of a sum of channels. No channel depends on another, so each has its own session.

    When the total share is fixed, the shares are scaled to it, which keeps each of them positive with plain
    bounds. One more residual then pins their free scale.
    """

    def __init__(self, runs: Runs, channels: Floats) -> None:
        count = len(channels)
        names = [f"{name}[{i}]" for i in range(count) for name in ("k", "E", "order", "share")]
        lower = np.where(np.arange(4) == ORDER, runs.min_order, LOWER)
        super().__init__(channels.ravel(), np.tile(lower, count), np.tile(UPPER, count), names, runs.loss)
        self.runs, self.sessions = runs, runs.sessions(count)
        self.converted = np.empty((count, runs.loss.size))  # 1 - z
        self.weights = self.shares = channels[:, SHARE]

    def residuals(self, x: Floats) -> Floats:
        """The fitted mass less the measured."""
        channels, runs = x.reshape(-1, 4), self.runs
        for i, session in enumerate(self.sessions):
            self.converted[i] = 1 - session.values(channels[i, :SHARE])[runs.programme.rows]
        self.weights = self.shares = channels[:, SHARE]
        if runs.total is None:
            return runs.loss - self.shares @ self.converted
        self.shares = self.weights * (runs.total / self.weights.sum())
        return np.append(runs.loss - self.shares @ self.converted, self.weights.sum() - runs.total)

    def share_slopes(self) -> Floats:
        """The Jacobian of the shares with respect to their variables."""
        identity, total = np.eye(self.shares.size), self.runs.total
        return identity if total is None else (total * identity - self.shares[:, None]) / self.weights.sum()

    def slopes(self) -> Floats:
        """The Jacobian of the residuals at the last point."""
        rows, count = self.runs.programme.rows, len(self.sessions)
        residuals = rows.size if self.runs.total is None else rows.size + 1  # the last holds the total
        columns = np.zeros((count, 4, residuals))
        for i, session in enumerate(self.sessions):
            np.multiply(session.jacobian().T[:, rows], self.shares[i], out=columns[i, :SHARE, : rows.size])
        columns[:, SHARE, : rows.size] = -self.share_slopes().T @ self.converted
        columns[:, SHARE, rows.size :] = 1.0
        return columns.reshape(4 * count, -1).T
