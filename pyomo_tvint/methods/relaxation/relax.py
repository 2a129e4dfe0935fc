"""The continuous relaxation of a nonlinear model. It leaves out rules and switching costs."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...continuous.transcription import Optimum, Transcription
from ...runtime.clock import Clock
from ...runtime.compiled import Floats, Ints
from ..equation_problem import EquationProblem

_WAVES = 6  # in a random start; with more, its states hardly differ from those of the mean
_SANE = 1e6  # a state this many times its guess is running away


class Choice(NamedTuple):
    """The control `member` of a problem, whose levels get the columns `weights`, by cell."""

    problem: EquationProblem
    member: int
    weights: Ints


class NonlinearRelaxation:
    """A scalar control that enters affinely takes any value between its levels.

    Any other is a mixture of its levels, and is among the `choices`.
    """

    def __init__(self, transcription: Transcription, problems: Sequence[EquationProblem]) -> None:
        from ...continuous.ipopt import RelaxedNlp

        self._transcription, self._problems = transcription, problems
        self.choices: list[Choice] = []
        mixtures, upper, size = [], [transcription.upper], len(transcription.lower)
        for problem in problems:
            for member, control in enumerate(problem.controls):
                columns = problem.control_columns[:, problem.columns[member]]
                if columns.shape[1] > 1 or not problem.causal.secants.is_affine:
                    shape = problem.grid.cells, len(control.levels)
                    weights = size + np.arange(shape[0] * shape[1]).reshape(shape)
                    self.choices.append(Choice(problem, member, weights))
                    mixtures += [(own, control.levels.astype(float)) for own in columns]
                    allowed = np.ones(shape) if control.allowed is None else control.allowed
                    upper.append(allowed.ravel().astype(float))
                    size += weights.size
        self._upper = np.concatenate(upper)
        self._lower = np.append(transcription.lower, np.zeros(size - len(transcription.lower)))
        key = "relaxed", *(int(problem.control_columns[0, 0]) for problem in problems)
        self._nlp = transcription.keep(key, lambda: RelaxedNlp(transcription, mixtures))

    def optima(self, clock: Clock, random: np.random.Generator) -> Iterator[Optimum]:
        """Local optima without end: from mid-range controls, and then from smooth random ones."""
        amplitude = 0.0
        while True:
            guess = self._start(random, amplitude)
            yield self._nlp.solve(self._transcription, clock, guess, self._lower, self._upper)
            amplitude = 1.0

    def _start(self, random: np.random.Generator, amplitude: float) -> Floats:
        transcription, lower, upper = self._transcription, self._lower, self._upper
        guess = np.append(transcription.guess, np.zeros(len(lower) - len(transcription.lower)))
        for problem in self._problems:
            columns, times = problem.control_columns, np.linspace(0, np.pi, problem.grid.cells)
            heights = random.normal(size=(_WAVES, columns.shape[1]))
            waves = np.cos(np.outer(times, np.arange(_WAVES))) @ heights
            share = 0.5 + 0.5 * np.tanh(amplitude * waves)
            guess[columns] = lower[columns] + share * (upper[columns] - lower[columns])
        for problem, member, weights in self.choices:
            values = guess[problem.control_columns[:, problem.columns[member]]]
            distances = np.abs(values[:, None] - problem.controls[member].levels).sum(axis=2)
            closeness = 1 / (distances + 0.1)
            guess[weights] = closeness / closeness.sum(axis=1, keepdims=True)
        # States that follow from these controls are a better guess, as far as they stay sane.
        slots = self._problems[0].causal.workspace_at(guess).values
        states = slots[1 : len(transcription.lower) + 1]
        given = guess[: len(states)]
        is_sane = np.abs(states) <= _SANE * (1 + np.abs(given))
        if is_sane[transcription.controls :].all():
            given[transcription.controls :] = states[transcription.controls :]
        return guess.clip(lower, upper)
