"""The job of `koetc fit`: models of several dictionaries, ranked on data that they have not seen."""

import json
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path

from koetc_learn._support import checks
from koetc_learn._support.aliases import Given
from koetc_learn._support.display import Rows, as_text, plain
from koetc_learn.data.pairs import HELD_OUT_EVERY, Pairs, pace
from koetc_learn.data.trajectories import Trajectories
from koetc_learn.dictionaries.base import Dictionary
from koetc_learn.errors import DataError, KoetcError, without_warnings
from koetc_learn.identify.fit import fit
from koetc_learn.io.files import write_text
from koetc_learn.models.model import Model
from koetc_learn.models.prediction import Score, percent
from koetc_learn.report.page import Section, Verdict, write_report

PACES = 4  # in the default horizon: the fastest state then moves by about its spread
GOOD_FIT, FAIR_FIT = 80.0, 50.0  # per cent


class Ranking:
    """Each dictionary is fitted to four fifths of the log and scored on the rest. The best is then fitted to all."""

    def __init__(
        self, data: Trajectories, dictionaries: Mapping[str, Dictionary], horizon: int | None, **options: Given
    ) -> None:
        training, self.held_out = _split(data.driven())
        self.models: dict[str, Model] = {}
        self.refused: dict[str, KoetcError] = {}
        with without_warnings():  # the last fit gives them once
            for name, dictionary in dictionaries.items():
                try:
                    self.models[name] = fit(training, dictionary, **options)
                except DataError as error:
                    self.refused[name] = error
            if not self.models:
                raise next(iter(self.refused.values()))
            # All predict the same rows.
            warmup = max(model.usual_warmup(self.held_out) for model in self.models.values())
            self.horizon = self._usual_horizon(warmup) if horizon is None else checks.whole("horizon", horizon, 1)
            scores = {
                name: [model.score(self.held_out, steps, warmup) for steps in (self.horizon, 1, None)]
                for name, model in self.models.items()
            }
        self.scores = dict(sorted(scores.items(), key=lambda item: -item[1][0].fit.mean()))
        self.best = next(iter(self.scores))
        self.model = fit(data, dictionaries[self.best], **options)

    @cached_property
    def table(self) -> Rows:
        first: list[Score] = self.scores[self.best]
        return [
            ["mean fit on held-out data", *(score.title for score in first)],
            *([name, *(percent(score.fit.mean()) for score in scores)] for name, scores in self.scores.items()),
            ["no change", *(percent(score.no_change_fit.mean()) for score in first)],
        ]

    @property
    def verdict(self) -> Verdict:
        score = self.scores[self.best][0]
        column = int(score.fit.argmin())
        text = (
            f"On held-out data, {score.title}, the {self.best} model fits {score.names[column]!r} to "
            f"{percent(score.fit[column])}{', its worst state' * (len(score.names) > 1)}. "
            f'"No change" has {percent(score.no_change_fit[column])}.'
        )
        if score.fit[column] >= GOOD_FIT and (score.error < score.no_change_error).all():
            return Verdict("good", text)
        remedy = "observer=auto or delays, if the columns are not the whole state; " * (self.model.cores is None)
        return Verdict(
            "caution" if score.fit[column] >= FAIR_FIT else "bad",
            f"{text} Try {remedy}other dictionaries, or a richer log.",
        )

    def write(self, out: Path) -> str:
        """Returns a summary for the terminal."""
        model, path, spectrum = self.model, out / "model.safetensors", self.model.spectrum()
        model.save(path)
        self.models[self.best].plot(out / "model.png", self.held_out)
        figures = {
            name: {one.title: {"error": one.error, "fit": one.fit} for one in scores}
            for name, scores in self.scores.items()
        }
        write_text(out / "metrics.json", json.dumps(plain({"best": self.best, "scores": figures}), indent=1) + "\n")
        split = "Each was fitted to four fifths of the log, and predicts the rest. The mean would have a fit of 0 %."
        notes, refused = model.info["notes"], [f"Left out {name}: {error}" for name, error in self.refused.items()]
        sections = [
            Section("Dictionaries", split, self.table),
            Section(
                f"The {self.best} model on held-out data", "", self.scores[self.best][0].table(), out / "model.png"
            ),
            Section("Saved, after a fit to the whole log", " ".join(notes), [["setting", "value"], *model.settings()]),
            Section("Its spectrum", "A large residual marks an artefact of the dictionary.", spectrum.table()),
        ]
        write_report(out / "report.html", "Fitted model", self.verdict, [], model.info["warnings"] + refused, sections)
        lines = [as_text(self.table), "", *refused, *notes, self.verdict.text, "", f"Report: {out / 'report.html'}"]
        return "\n".join([*lines, f"Next, with the same plant or data.* settings: koetc design model={path}"])

    def _usual_horizon(self, warmup: int) -> int:
        paced = PACES * pace(Pairs(self.held_out, next(iter(self.models.values())).coords))
        return int(max(min(paced, (max(map(len, self.held_out.states)) - warmup) // 2), 1))


def _split(data: Trajectories) -> tuple[Trajectories, Trajectories]:
    """Every fifth episode, or of a few the last fifth of each: a free run needs room."""
    episodes = data.episodes
    if len(episodes) >= HELD_OUT_EVERY:
        parts = [
            [one for k, one in enumerate(episodes, 1) if (k % HELD_OUT_EVERY == 0) == held] for held in (False, True)
        ]
    else:
        cuts = [(x, u, len(u) - len(u) // HELD_OUT_EVERY) for x, u in episodes]
        parts = [[(x[: k + 1], u[:k]) for x, u, k in cuts], [(x[k:], u[k:]) for x, u, k in cuts if k < len(u)]]
    if not parts[1]:
        raise DataError(f"Too few samples: a fifth of these {data.samples} is to be held out. Log longer.")
    return data.like(parts[0]), data.like(parts[1])
