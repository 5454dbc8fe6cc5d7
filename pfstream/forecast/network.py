"""A small LSTM (Hochreiter and Schmidhuber, 1997) that predicts the next value of a series.

Arrays have a column for each sequence of a batch. All the weights are one vector, so that the
optimiser and a gradient check need not know the layers.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]

# The network is small and learns fast, because it trains for only a few steps before each prediction.
UNITS = 12
LEARNING_RATE = 0.02
WEIGHT_DECAY = 0.1
LARGEST_GRADIENT = 1.0


class Cell(NamedTuple):
    """The network after one value: its memory, and what the backward pass needs."""

    hidden: Array
    memory: Array
    inputs: Array
    gates: Array


@dataclass
class Network:
    weights: Array
    momentum: Array
    energy: Array
    steps: int = 0

    @classmethod
    def new(cls, rng: Generator) -> "Network":
        size = 4 * UNITS * (UNITS + 2) + UNITS + 1
        # Single precision halves the cost of a rollout.
        weights = rng.normal(0.0, UNITS**-0.5, size).astype(np.float32)
        gates, readout = _layers(weights)
        gates[UNITS : 2 * UNITS, -1] = 1.0  # remember, until there is a reason to forget
        readout[:] = 0.0  # and forecast the mean
        return cls(weights, np.zeros_like(weights), np.zeros_like(weights))

    def step(self, values: Array, before: Cell | None) -> tuple[Array, Cell]:
        """Take in one value of each sequence, and predict the next."""
        weights, readout = _layers(self.weights)
        inputs = np.empty((UNITS + 2, len(values)), weights.dtype)
        inputs[:UNITS], inputs[-2], inputs[-1] = before.hidden if before else 0.0, values, 1.0
        gates = np.tanh(weights @ inputs)
        # A logistic function is a shifted tanh, which cannot overflow.
        gates[:-UNITS] += 1.0
        gates[:-UNITS] *= 0.5
        write, keep, show, candidate = gates.reshape(4, UNITS, -1)
        memory = write * candidate + keep * before.memory if before else write * candidate
        hidden = show * np.tanh(memory)
        return readout[:-1] @ hidden + readout[-1], Cell(hidden, memory, inputs, gates)

    def run(self, sequences: Array) -> tuple[Array, list[Cell]]:
        """The prediction after each row of `sequences`, starting with an empty memory."""
        predictions = np.empty(sequences.shape, self.weights.dtype)
        cells: list[Cell] = []
        for row, values in enumerate(sequences):
            predictions[row], cell = self.step(values, cells[-1] if cells else None)
            cells.append(cell)
        return predictions, cells

    def gradient(self, sequences: Array, targets: Array) -> Array:
        """Of half the mean squared error, by backpropagation through time."""
        weights, readout = _layers(self.weights)
        predictions, cells = self.run(sequences)
        errors = ((predictions - targets) / targets.size).astype(weights.dtype)
        hidden, memory, inputs, gates = (np.array(part) for part in zip(*cells, strict=True))
        write, keep, show, candidate = np.split(gates, 4, axis=1)
        shown, remembered = np.tanh(memory), np.concatenate([np.zeros_like(memory[:1]), memory[:-1]])
        slopes = np.concatenate([2 * gates[:, :-UNITS] * (1 - gates[:, :-UNITS]), 1 - candidate**2], axis=1)
        by_gates = slopes * np.concatenate([candidate, remembered, shown, write], axis=1)
        through_memory = show * (1 - shown**2)

        by_hidden = by_memory = np.zeros_like(hidden[0])
        for row in reversed(range(len(cells))):
            by_hidden = by_hidden + readout[:-1, None] * errors[row]
            by_memory = by_memory + by_hidden * through_memory[row]
            by_gates[row] *= np.concatenate([by_memory, by_memory, by_hidden, by_memory])
            by_hidden, by_memory = weights[:, :UNITS].T @ by_gates[row], by_memory * keep[row]
        by_weights = (by_gates @ inputs.transpose(0, 2, 1)).sum(axis=0)
        return np.concatenate([by_weights.ravel(), np.einsum("tub,tb->u", hidden, errors), [errors.sum()]])

    def learn(self, sequences: Array, targets: Array) -> None:
        """One step of Adam, with a clipped gradient and weight decay."""
        gradient = self.gradient(sequences, targets)
        gradient /= max(np.linalg.norm(gradient) / LARGEST_GRADIENT, 1.0)
        self.steps += 1
        self.momentum += 0.2 * (gradient - self.momentum)
        self.energy += 0.01 * (gradient**2 - self.energy)
        momentum, energy = self.momentum / (1 - 0.8**self.steps), self.energy / (1 - 0.99**self.steps)
        self.weights -= LEARNING_RATE * (momentum / (np.sqrt(energy) + 1e-8) + WEIGHT_DECAY * self.weights)


def _layers(weights: Array) -> tuple[Array, Array]:
    """Views of the gates' weights (on the hidden state, the value, and 1) and of the readout's."""
    return weights[: -UNITS - 1].reshape(4 * UNITS, UNITS + 2), weights[-UNITS - 1 :]
